// Runs one step, twice, and says whether the thread slept in the second. The first takes the waits
// that have other causes. A partner thread is alive meanwhile, unless a second argument says not.
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define EIGHT(step) step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7)
#define STEP __attribute__((noinline)) static void
#define UNWATCHED __attribute__((noinline, no_sanitize("thread"))) static

static volatile long own[2][8], shared[2][8];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t ready, done;
static int ticks;

#define READ(index) (void)own[round][index];
#define WRITE(index) own[round][index] = 1;
#define LOCK(index) pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
#define TICK(index) __atomic_fetch_add(&ticks, round, __ATOMIC_RELAXED);
#define SHARE(index) shared[round][index]++;

STEP reads(int round) { EIGHT(READ) }
STEP writes(int round) { EIGHT(WRITE) }
STEP locks(int round) { (void)round; EIGHT(LOCK) }
STEP atomics(int round) { EIGHT(TICK) }
STEP shares(int round) { EIGHT(SHARE) }

static void *partner(void *unused)
{
    shares(0);
    shares(1);
    sem_post(&ready);
    sem_wait(&done);
    return unused;
}

// Through `syscall`, because what the C library fills in would count as a write.
UNWATCHED long sleeps(void)
{
    struct rusage usage;
    syscall(SYS_getrusage, RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

UNWATCHED long microseconds(void)
{
    struct timespec now;
    syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

UNWATCHED int measure(const char *name)
{
    void (*steps[])(int) = {reads, writes, locks, atomics, shares};
    const char *names[] = {"reads", "writes", "locks", "atomics", "shares"};
    int index = 0;
    while (strcmp(names[index], name))
        index++;
    errno = EDOM;
    steps[index](0);
    long before = sleeps(), start = microseconds();
    steps[index](1);
    long slept = sleeps() - before, taken = microseconds() - start;
    int has_kept_errno = errno == EDOM;
    printf("%s %ld\n", slept >= 2 ? "slept" : "ran", taken);
    return !has_kept_errno;
}

int main(int count, char **arguments)
{
    pthread_t thread;
    sem_init(&ready, 0, 0);
    sem_init(&done, 0, 0);
    pthread_create(&thread, NULL, partner, NULL);
    sem_wait(&ready);
    if (count > 2) {
        sem_post(&done);
        pthread_join(thread, NULL);
    }
    return measure(arguments[1]);
}
