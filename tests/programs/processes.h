// What the test programs with several processes share.
#pragma once
#include "support.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>

enum { PAGE = 4096 };

OPAQUE static void *map_file(int file, size_t size, off_t offset)
{
    int flags = MAP_SHARED | MAP_NORESERVE | (file < 0 ? MAP_ANONYMOUS : 0);
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, file, offset);
    CHECK(start != MAP_FAILED);
    return start;
}

OPAQUE static void *map_shared(size_t size) { return map_file(-1, size, 0); }

OPAQUE static int new_file(off_t size)
{
    int file = memfd_create("board", 0);
    CHECK(file >= 0 && !ftruncate(file, size));
    return file;
}

static struct board {
    volatile long note;
    int step;
} *board;

// Comes before any fork.
OPAQUE static void put_up_board(void)
{
    if (!board)
        board = (struct board *)map_shared(sizeof *board);
}

// As `reach` and `await`, between processes.
OPAQUE static void reach_step(int next)
{
    __atomic_store_n(&board->step, next, __ATOMIC_RELAXED);
}

OPAQUE static void await_step(int wanted)
{
    while (__atomic_load_n(&board->step, __ATOMIC_RELAXED) < wanted)
        sched_yield();
}

OPAQUE static void write_note(void)
{
    board->note = 42; // HERE
}

OPAQUE static void read_note(void)
{
    CHECK(board->note == 42); // HERE
}

OPAQUE static pid_t start_child(Task *task)
{
    put_up_board();
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child)
        task(), _exit(0);
    return child;
}

OPAQUE static void reap(pid_t child) { expect_exit(child, 0); }

OPAQUE static void kill_and_reap(pid_t child)
{
    CHECK(!kill(child, SIGKILL) && waitpid(child, NULL, 0) == child);
}

// Runs `first` in a child, and then `second` here, with nothing to order them.
OPAQUE static void child_then_parent(Task *first, Task *second)
{
    put_up_board();
    reach_step(0);
    pid_t child = fork();
    if (!child)
        first(), reach_step(1), _exit(0);
    await_step(1);
    second();
    reap(child);
}

// As `child_then_parent`, but the fixed twin waits for the child before it goes on.
OPAQUE static void unless_reaped(Task *first, Task *second)
{
    if (!fixed)
        return child_then_parent(first, second);
    reap(start_child(first));
    second();
}

OPAQUE static void init_shared_mutex(pthread_mutex_t *mutex, bool is_robust)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, is_robust ? PTHREAD_MUTEX_ROBUST : PTHREAD_MUTEX_STALLED);
    CHECK(!pthread_mutex_init(mutex, &attributes));
}
