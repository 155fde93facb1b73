// Forks, other ways to start and end a process, and unusual surroundings.
// flags: -no-pie -fno-pie
#include "support.h"
#include <signal.h>
#include <spawn.h>
#include <sys/syscall.h>

static long shared_counter;
static int must_stop;

static void keep_busy(void)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    for (size_t round = 0; !__atomic_load_n(&must_stop, __ATOMIC_RELAXED); round++) {
        pthread_mutex_lock(&mutex);
        char *volatile block = malloc(round % 7 ? 40 : 70000);
        block[0] = __atomic_fetch_add(&shared_counter, 1, __ATOMIC_ACQ_REL);
        free(block);
        pthread_mutex_unlock(&mutex);
        if (round % 64 == 0)
            join(start((Task *)(void *)sched_yield));
    }
}

static void under_load(int rounds, Task *task)
{
    pthread_t threads[] = {start(keep_busy), start(keep_busy)};
    while (rounds--)
        task();
    __atomic_store_n(&must_stop, 1, __ATOMIC_RELAXED);
    join(threads[0]), join(threads[1]);
}

static void fork_and_work(void)
{
    pid_t child = fork();
    if (!child) {
        shared_counter++;
        char *volatile block = malloc(70000);
        free(block);
        join(start(produce));
        consume();
        exit(3);
    }
    expect_exit(child, 3);
}

CORRECT(fork_under_load) { under_load(300, fork_and_work); }

static int count_and_leave(void *unused)
{
    __atomic_fetch_add(&shared_counter, 1, __ATOMIC_ACQ_REL);
    shared_counter++;
    _exit(3);
}

static void expect_child(pid_t child)
{
    child ? expect_exit(child, 3) : (void)count_and_leave(NULL);
}

static void fork_without_handlers(void)
{
    static _Alignas(16) char stack[1 << 16];
    expect_child(_Fork());
    expect_child(syscall(SYS_fork));
    expect_child(clone(count_and_leave, stack + sizeof stack, SIGCHLD, NULL));
}

CORRECT(raw_forks_under_load) { under_load(40, fork_without_handlers); }

static void start_shells(void)
{
    char *arguments[] = {"sh", "-c", "exit 3", NULL};
    pid_t child = vfork();
    if (!child)
        _exit(execv("/bin/sh", arguments));
    expect_exit(child, 3);
    CHECK(!posix_spawn(&child, "/bin/sh", NULL, NULL, arguments, environ));
    expect_exit(child, 3);
    CHECK(WEXITSTATUS(system("exit 3")) == 3 && WEXITSTATUS(pclose(popen("exit 3", "r"))) == 3);
}

// report: /events/0/stack/3/function = "race_after_starting_programs"
RACE(race_after_starting_programs, "message")
{
    under_load(10, start_shells);
    unless_joined(produce, consume);
    CHECK(message);
}

RACE(threads_of_forked_child, "message")
{
    pid_t child = fork();
    if (child)
        return expect_exit(child, 0);
    unless_joined(produce, consume);
}

RACE(every_descriptor_is_closed, "message")
{
    CHECK(!close_range(0, ~0U, 0));
    unless_joined(produce, consume);
    CHECK(dup(0) < 0 && dup(3) < 0);
}

// report: /events/0/stack/0/function = "consume"
RACE(report_survives_a_kill, "message")
{
    unless_joined(produce, consume);
    fixed ? (void)0 : (void)raise(SIGKILL);
}

// direct
RACE(quick_exit_keeps_the_verdict, "message")
{
    unless_joined(produce, consume);
    quick_exit(0);
}

static FILE *silent;

static void wait_for_input(void)
{
    flockfile(silent);
    reach(1);
    fgetc(silent);
}

// direct
RACE(exit_while_a_reader_is_blocked, "message")
{
    int ends[2];
    CHECK(!pipe(ends));
    silent = fdopen(ends[0], "r");
    start(wait_for_input);
    await(1);
    unless_joined(produce, consume);
}

// direct
RACE(own_reporter_is_no_child, "message")
{
    errno = EDOM;
    unless_joined(produce, consume);
    CHECK(errno == EDOM && wait(NULL) < 0 && errno == ECHILD);
}

// before: ulimit -v 8000000
// fails: ulimit -v unlimited
CORRECT(address_space_is_limited) {}
