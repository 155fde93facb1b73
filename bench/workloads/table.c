// Counts random keys in a hash table. Each bucket has a mutex and a few cells.
#include "team.h"

enum { BUCKETS = 16384, CELLS = 6, UPDATES = 2000000 };

struct bucket {
    pthread_mutex_t lock;
    uint32_t used;
    uint32_t keys[CELLS];
    uint64_t counts[CELLS];
};

static void count_key(struct bucket *table, uint32_t key) {
    // An odd factor spreads the keys evenly, so no bucket overflows.
    struct bucket *bucket = &table[key * 40503 % BUCKETS];
    pthread_mutex_lock(&bucket->lock);
    uint32_t cell = 0;
    while (cell < bucket->used && bucket->keys[cell] != key)
        cell++;
    if (cell == bucket->used)
        bucket->keys[bucket->used++] = key;
    bucket->counts[cell]++;
    pthread_mutex_unlock(&bucket->lock);
}

static uint64_t count_keys(const struct worker *worker) {
    uint64_t random = worker->index;
    for (int i = 0; i < UPDATES / worker->count; i++)
        count_key(worker->shared, random_below(&random, BUCKETS * CELLS));
    return 0;
}

int main(int argc, char **argv) {
    int workers = choose_team(argc, argv);
    struct bucket *table = team_memory(BUCKETS * sizeof *table);
    for (int i = 0; i < BUCKETS; i++)
        init_team_mutex(&table[i].lock);
    uint64_t checksum = run_team(workers, count_keys, table);
    for (int i = 0; i < BUCKETS; i++)
        for (uint32_t cell = 0; cell < table[i].used; cell++)
            checksum += mix(mix(0, table[i].keys[cell]), table[i].counts[cell]);
    return print_checksum(checksum);
}
