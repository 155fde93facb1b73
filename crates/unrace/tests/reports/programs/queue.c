// A heap block that one thread clears and frees while another still uses it.
#include "turns.h"
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

struct job {
    char title[24];
    long progress;
};
size_t job_size = sizeof(struct job);

static void *work(void *argument)
{
    struct job *job = argument;
    job->progress = 100;
    pass_turn();
    return 0;
}

int main(void)
{
    struct job *job = malloc(job_size);
    pthread_t worker;
    pthread_create(&worker, 0, work, job);
    await_turn(1);
    memset(job, 0, job_size);
    pthread_join(worker, 0);
    free(job);
}
