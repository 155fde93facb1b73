// Locks gone wrong, in the way that the argument's first letter picks.
#include "turns.h"
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <time.h>

pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
sem_t never;
char way;

static void *teller(void *unused)
{
    pthread_mutex_lock(&left);
    if (way == 'h') {
        pass_turn();
        await_turn(2);
    }
    pthread_mutex_lock(&right);
    pthread_mutex_unlock(&right);
    pthread_mutex_unlock(&left);
    pass_turn();
    return unused;
}

static void *queue_up(void *unused)
{
    sem_wait(&never);
    return unused;
}

int main(int count, char **arguments)
{
    pthread_t thread;
    way = arguments[count - 1][0];
    if (way == 'm') {
        pthread_mutex_lock(&left);
        return pthread_mutex_destroy(&left);
    }
    if (way == 't') {
        sem_init(&never, 0, 0);
        for (int started = 0; started < 3; started++)
            pthread_create(&thread, 0, queue_up, 0);
        nanosleep(&(struct timespec){.tv_sec = 600}, 0);
    }
    pthread_create(&thread, 0, teller, 0);
    await_turn(1);
    pthread_mutex_lock(&right);
    pass_turn();
    pthread_mutex_lock(&left);
    pthread_mutex_unlock(&left);
    pthread_mutex_unlock(&right);
    return pthread_join(thread, 0);
}
