// Accesses that are in flight together, and those that only look so.
#include "support.h"

enum { ROUNDS = 300 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
volatile long counter;

static void in_step(Task *first, Task *second)
{
    pthread_barrier_init(&barrier, NULL, 2);
    together(first, second);
}

static void count(void)
{
    pthread_barrier_wait(&barrier);
    for (int round = 0; round < ROUNDS; round++) {
        if (fixed)
            pthread_mutex_lock(&lock);
        counter++; // HERE
        if (fixed)
            pthread_mutex_unlock(&lock);
    }
}

// options: --detect atomrace --noise sleep --noise-frequency 100
// report: /analyser = "atomrace"
RACE(hot_counter, "counter")
{
    in_step(count, count);
}

// options: --detect fasttrack,atomrace --noise sleep --noise-frequency 100
RACE(two_analysers_find_one_bug, "counter")
{
    in_step(count, count);
}

// No analyser can see this lock.
static int invisible;

__attribute__((no_sanitize("thread"), noinline)) static int exchange(int value)
{
    __asm__ volatile("xchg %0, %1" : "+r"(value), "+m"(invisible) : : "memory");
    return value;
}

long *block;
long totals[64];

static void work_under_invisible_lock(void)
{
    pthread_barrier_wait(&barrier);
    for (int round = 0; round < 40; round++) {
        while (exchange(1))
            sched_yield();
        long *old = block;
        block = calloc(64, sizeof *block);
        if (old)
            memcpy(block, old, 64 * sizeof *block);
        free(old);
        for (int index = 0; index < 64; index += round % 2 ? 1 : 16)
            totals[index] += block[index];
        exchange(0);
    }
}

// options: --detect atomrace --noise sleep --noise-frequency 30
CORRECT(unseen_synchronisation)
{
    in_step(work_under_invisible_lock, work_under_invisible_lock);
}

void AnnotateBenignRaceSized(const char *, int, const volatile void *, size_t, const char *);

// options: --detect atomrace --noise sleep --noise-frequency 100
CORRECT(a_race_that_is_meant)
{
    AnnotateBenignRaceSized(__FILE__, __LINE__, &counter, sizeof counter, "an estimate");
    in_step(count, count);
}
