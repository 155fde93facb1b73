// For workloads that run on threads with private memory, or, when their second argument is
// "processes", on forked processes with shared memory.
#pragma once

#include "workload.h"
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static int on_processes;

static inline int choose_team(int argc, char **argv) {
    on_processes = argc > 2 && strcmp(argv[2], "processes") == 0;
    require(argc <= 2 || on_processes || strcmp(argv[2], "threads") == 0, "threads or processes");
    return thread_count(argc, argv);
}

// Zeros that all workers see.
static inline void *team_memory(size_t size) {
    int flags = MAP_ANONYMOUS | (on_processes ? MAP_SHARED : MAP_PRIVATE);
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    require(memory != MAP_FAILED, "enough memory");
    return memory;
}

static inline int team_scope(void) {
    return on_processes ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE;
}

static inline void init_team_mutex(pthread_mutex_t *mutex) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, team_scope());
    pthread_mutex_init(mutex, &attributes);
}

static inline void wait_for_success(pid_t child) {
    int status;
    require(waitpid(child, &status, 0) > 0 && status == 0, "a child to succeed");
}

static inline uint64_t run_team(int count, work_function *work, void *shared) {
    if (!on_processes)
        return run_workers(count, work, shared);
    uint64_t *results = team_memory(count * sizeof *results);
    pid_t children[MAX_THREADS];
    for (int i = 0; i < count; i++) {
        children[i] = fork();
        require(children[i] >= 0, "a new process");
        if (children[i] == 0) {
            results[i] = work(&(struct worker){i, count, shared, work, 0});
            exit(0);
        }
    }
    uint64_t sum = 0;
    for (int i = 0; i < count; i++) {
        wait_for_success(children[i]);
        sum += results[i];
    }
    return sum;
}

// Stands still until the benchmark has measured the time so far and the memory in use.
static inline void checkpoint(void) {
    char reply;
    require(write(STDOUT_FILENO, "checkpoint\n", 11) == 11, "standard output");
    require(read(STDIN_FILENO, &reply, 1) >= 0, "standard input");
}
