// The main thread holds `gate` until the worker waits for it. Both then fill `table`.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static volatile long table[100];
static int ticks;

__attribute__((noinline)) static void fill(int count)
{
#pragma GCC unroll 0
    for (int index = 0; index < count; index++)
        table[index] = 1;
}

static void *work(void *count)
{
    pthread_mutex_lock(&gate);
    fill((long)count);
    pthread_mutex_unlock(&gate);
    for (int round = 0; round < 1000; round++)
        __atomic_fetch_add(&ticks, 1, __ATOMIC_RELAXED);
    return NULL;
}

// The C library's lock word is 2 once somebody waits.
__attribute__((noinline, no_sanitize("thread"))) static void await_waiter(void)
{
    while (*(volatile int *)&gate != 2)
        sched_yield();
}

int main(int count, char **arguments)
{
    (void)arguments;
    pthread_t thread;
    pthread_mutex_lock(&gate);
    pthread_create(&thread, NULL, work, (void *)(100L * count));
    await_waiter();
    fill(100 * count);
    pthread_mutex_unlock(&gate);
    return pthread_join(thread, NULL);
}
