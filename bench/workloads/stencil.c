// Jacobi iteration for heat on a plate. Each worker owns a band of rows, reads the edge rows of its
// neighbours, and meets them at a barrier after every sweep.
#include "workload.h"

enum { SIDE = 1000, SWEEPS = 300 };

typedef double row[SIDE];

struct plate {
    row *grids[2];
    pthread_barrier_t barrier;
};

static void sweep(row *to, row *from, int first, int end) {
    for (int y = first; y < end; y++)
        for (int x = 1; x < SIDE - 1; x++)
            to[y][x] = 0.25 * (from[y - 1][x] + from[y + 1][x] + from[y][x - 1] + from[y][x + 1]);
}

static uint64_t relax_band(const struct worker *worker) {
    struct plate *plate = worker->shared;
    int first = 1 + (SIDE - 2) * worker->index / worker->count;
    int end = 1 + (SIDE - 2) * (worker->index + 1) / worker->count;
    for (int i = 0; i < SWEEPS; i++) {
        sweep(plate->grids[(i + 1) % 2], plate->grids[i % 2], first, end);
        pthread_barrier_wait(&plate->barrier);
    }
    return mix_bytes(0, plate->grids[SWEEPS % 2] + first, (end - first) * sizeof(row));
}

int main(int argc, char **argv) {
    int threads = thread_count(argc, argv);
    struct plate plate = {.grids = {allocate(SIDE * sizeof(row)), allocate(SIDE * sizeof(row))}};
    uint64_t random = 1;
    for (int y = 0; y < SIDE; y++)
        for (int x = 0; x < SIDE; x++)
            plate.grids[0][y][x] = plate.grids[1][y][x] = random_below(&random, 100);

    pthread_barrier_init(&plate.barrier, NULL, threads);
    uint64_t checksum = run_workers(threads, relax_band, &plate);
    pthread_barrier_destroy(&plate.barrier);
    free(plate.grids[0]);
    free(plate.grids[1]);
    return print_checksum(checksum);
}
