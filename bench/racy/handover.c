// The producer writes to a job once more after it has handed the job over.
#include "racy.h"
#include <semaphore.h>

static sem_t is_ready;
volatile struct {
    int pages, priority;
} job;

static void produce(void)
{
    job.pages = 1 + work(5) % 2;
    sem_post(&is_ready);
    job.priority = 1;
}

static void consume(void)
{
    sem_wait(&is_ready);
    work(job.pages + job.priority);
}

int main(void)
{
    return sem_init(&is_ready, 0, 0) || together(produce, consume);
}
