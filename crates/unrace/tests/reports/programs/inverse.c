// Ends once the watcher, which writes nothing, has been stopped a few times by the other thread.
#define _GNU_SOURCE
#include <pthread.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_done;
static volatile long cells[1 << 20];

__attribute__((noinline, no_sanitize("thread"))) static long sleeps(void)
{
    struct rusage usage;
    syscall(SYS_getrusage, RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

static void *watch(void *unused)
{
    for (long before = sleeps(); sleeps() < before + 8;)
        (void)__atomic_load_n(&is_done, __ATOMIC_RELAXED);
    __atomic_store_n(&is_done, 1, __ATOMIC_RELAXED);
    return unused;
}

int main(void)
{
    pthread_t thread;
    alarm(60);
    pthread_create(&thread, NULL, watch, NULL);
    for (int next = 0; !__atomic_load_n(&is_done, __ATOMIC_RELAXED); next++) {
        cells[next] = 1;
        usleep(1000);
    }
    return pthread_join(thread, NULL);
}
