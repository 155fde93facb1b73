// Many short children, each of which updates a shared ledger under its mutex. There is a checkpoint
// after each tenth of them, while the latest are alive.
//
//     children TOTAL AT_ONCE fork|exec wait|ignore
#define _GNU_SOURCE
#include "team.h"
#include <signal.h>
#include <stdatomic.h>

enum { CHECKPOINTS = 10, LINES = 4096, LINES_PER_CHILD = 16 };
// Where a child finds the ledger's file, and a pipe that is closed when it may end.
enum { LEDGER_FILE = 100, GATE };

struct ledger {
    pthread_mutex_t lock;
    uint64_t random;
    uint64_t lines[LINES];
    atomic_int finished;
};

static struct ledger *map_ledger(void) {
    struct ledger *ledger =
        mmap(NULL, sizeof *ledger, PROT_READ | PROT_WRITE, MAP_SHARED, LEDGER_FILE, 0);
    require(ledger != MAP_FAILED, "the ledger");
    return ledger;
}

static void live(struct ledger *ledger) {
    pthread_mutex_lock(&ledger->lock);
    for (int i = 0; i < LINES_PER_CHILD; i++)
        ledger->lines[random_below(&ledger->random, LINES)]++;
    pthread_mutex_unlock(&ledger->lock);
    // Relaxed, so that a parent which does not wait never synchronises with its children.
    atomic_fetch_add_explicit(&ledger->finished, 1, memory_order_relaxed);
    exit(read(GATE, &(char){0}, 1) != 0);
}

// Returns the descriptor that keeps them alive.
static int start_wave(struct ledger *ledger, int size, const char *program) {
    int gate[2];
    require(pipe(gate) == 0 && dup2(gate[0], GATE) == GATE && close(gate[0]) == 0, "a pipe");
    for (int i = 0; i < size; i++) {
        pid_t child = fork();
        require(child >= 0, "a new process");
        if (child > 0)
            continue;
        close(gate[1]);
        if (program)
            require(execl(program, program, "child", NULL) == 0, "to run this program again");
        live(ledger);
    }
    return gate[1];
}

int main(int argc, char **argv) {
    if (argc == 2 && strcmp(argv[1], "child") == 0)
        live(map_ledger());
    require(argc == 5, "TOTAL AT_ONCE fork|exec wait|ignore");
    int stretch = atoi(argv[1]) / CHECKPOINTS, at_once = atoi(argv[2]);
    require(stretch > 0 && at_once > 0, "ten children or more, and one or more at once");
    const char *program = strcmp(argv[3], "exec") == 0 ? argv[0] : NULL;
    int ignores = strcmp(argv[4], "ignore") == 0;
    signal(SIGCHLD, ignores ? SIG_IGN : SIG_DFL);

    on_processes = 1;
    require(dup2(memfd_create("ledger", 0), LEDGER_FILE) == LEDGER_FILE, "a file in memory");
    require(ftruncate(LEDGER_FILE, sizeof(struct ledger)) == 0, "enough memory");
    struct ledger *ledger = map_ledger();
    init_team_mutex(&ledger->lock);

    for (int started = 0; started < stretch * CHECKPOINTS;) {
        // A short wave comes first, so that a full one meets the checkpoint.
        int size = (stretch - started % stretch - 1) % at_once + 1;
        int gate = start_wave(ledger, size, program);
        started += size;
        int is_checkpoint = started % stretch == 0;
        while ((ignores || is_checkpoint) &&
               atomic_load_explicit(&ledger->finished, memory_order_relaxed) < started)
            usleep(20);
        if (is_checkpoint)
            checkpoint();
        close(gate);
        while (!ignores && size--)
            wait_for_success(-1);
    }
    // With SIGCHLD ignored, this fails once no child is left.
    require(wait(NULL) < 0, "no child to wait for");
    pthread_mutex_lock(&ledger->lock);
    uint64_t checksum = mix_bytes(0, ledger->lines, sizeof ledger->lines);
    pthread_mutex_unlock(&ledger->lock);
    return print_checksum(checksum);
}
