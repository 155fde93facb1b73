// What the test programs share. crates/unrace/tests/programs.rs says how they are run and judged.
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (dprintf(2, "check failed at line %d: %s\n", __LINE__, #condition), abort()))
#define OPAQUE __attribute__((noinline, unused))

// Whether a RACE or a BUG runs as its fixed twin.
static bool fixed;
static void (*chosen)(void);

#define CORRECT(name) \
    static void name(void); \
    __attribute__((constructor)) static void offer_##name(int count, char **arguments) \
    { \
        if (count > 1 && !strcmp(arguments[1], #name)) \
            chosen = name; \
    } \
    OPAQUE static void name(void)
#define RACE(name, variable) CORRECT(name)
#define BUG(name, kind, variable) CORRECT(name)

int main(int count, char **arguments)
{
    CHECK(chosen);
    fixed = count > 2;
    chosen();
    return 0;
}

// Relaxed atomics put threads in an order that is no synchronisation.
static int stage;

OPAQUE static void reach(int next)
{
    __atomic_store_n(&stage, next, __ATOMIC_RELAXED);
}

OPAQUE static void await(int wanted)
{
    while (__atomic_load_n(&stage, __ATOMIC_RELAXED) < wanted)
        sched_yield();
}

typedef void Task(void);

static void *run_task(void *task)
{
    ((Task *)task)();
    return NULL;
}

OPAQUE static pthread_t start(Task *task)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, run_task, (void *)task));
    return thread;
}

OPAQUE static void join(pthread_t thread)
{
    CHECK(!pthread_join(thread, NULL));
}

OPAQUE static void together(Task *first, Task *second)
{
    pthread_t thread = start(first);
    second();
    join(thread);
}

static int has_finished;

static void *run_first(void *task)
{
    ((Task *)task)();
    __atomic_store_n(&has_finished, 1, __ATOMIC_RELAXED);
    return NULL;
}

// Runs `first` on a new thread, and then `second` on this one, with nothing to order them.
OPAQUE static void in_turn(Task *first, Task *second)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, run_first, (void *)first));
    while (!__atomic_exchange_n(&has_finished, 0, __ATOMIC_RELAXED))
        sched_yield();
    second();
    join(thread);
}

// As `in_turn`, but the fixed twin joins the first thread before it goes on.
OPAQUE static void unless_joined(Task *first, Task *second)
{
    if (!fixed)
        return in_turn(first, second);
    pthread_t bystander = start((Task *)(void *)sched_yield);
    join(start(first));
    second();
    join(bystander);
}

volatile long message;

OPAQUE static void produce(void)
{
    message = 42; // HERE
}

OPAQUE static void consume(void)
{
    CHECK(message == 42); // HERE
}

OPAQUE static struct timespec in_a_minute(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    time.tv_sec += 60;
    return time;
}

OPAQUE static void expect_exit(pid_t child, int wanted)
{
    int status;
    CHECK(child > 0 && waitpid(child, &status, __WALL) == child);
    CHECK(WIFEXITED(status) && WEXITSTATUS(status) == wanted);
}

OPAQUE static void expect_peak_below(long megabytes)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    printf("peak memory: %ld MiB\n", usage.ru_maxrss >> 10);
    fflush(stdout);
    CHECK(usage.ru_maxrss >> 10 < megabytes);
}
