// Does a little of everything. With an argument, it then counts that far and is killed.
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

pthread_rwlock_t guard = PTHREAD_RWLOCK_INITIALIZER;
atomic_int ready;
volatile long counter, last_word;

static void *work(void *unused)
{
    pthread_rwlock_rdlock(&guard);
    atomic_store_explicit(&ready, counter, memory_order_release);
    pthread_rwlock_unlock(&guard);
    return unused;
}

int main(int count, char **arguments)
{
    pthread_t worker;
    pthread_create(&worker, 0, work, 0);
    pthread_join(worker, 0);
    if (count > 1) {
        pid_t child = fork();
        for (long left = atol(arguments[1]); left > 0; left--)
            atomic_fetch_add(&ready, 1);
        if (child != 0)
            waitpid(child, 0, 0);
        last_word = 1;
        raise(SIGKILL);
    }
}
