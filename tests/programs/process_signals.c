// Order between processes through signals, and through other signs that a process has stopped or ended.
#include "peers.h"
#include <linux/futex.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>

static int awaited = SIGUSR1;
static sigset_t only_awaited;
static pid_t parent;

static void do_nothing_about(int number) {}

static void expect(int number)
{
    awaited = number, parent = getpid();
    sigemptyset(&only_awaited);
    sigaddset(&only_awaited, number);
    CHECK(signal(number, do_nothing_about) != SIG_ERR && !sigprocmask(SIG_BLOCK, &only_awaited, NULL));
}

static void kill_parent(void) { CHECK(!kill(getppid(), awaited)); }
static void kill_raw(void) { CHECK(!syscall(SYS_kill, parent, awaited)); }
static void kill_group(void) { CHECK(!killpg(parent, awaited)); }
static void kill_thread(void) { CHECK(!tgkill(parent, parent, awaited)); }
static void queue_signal(void) { CHECK(!sigqueue(parent, awaited, (union sigval){0})); }

static void kill_through_descriptor(void)
{
    CHECK(!syscall(SYS_pidfd_send_signal, syscall(SYS_pidfd_open, parent, 0), awaited, NULL, 0));
}

static void run_handler(void) { sigsuspend(&(sigset_t){0}); }
static void wait_for_number(void) { CHECK(!sigwait(&only_awaited, &(int){0})); }
static void wait_for_information(void) { CHECK(sigwaitinfo(&only_awaited, NULL) == awaited); }
static void read_signal(void) { CHECK(read(signalfd(-1, &only_awaited, 0), &(struct signalfd_siginfo){0}, 128) == 128); }

PEER(signal_parent) { write_and(kill_parent); }

static void become_signaller(void) { become("signal_parent"); }

static void each_way_to_signal(void)
{
    CHECK(!setpgid(0, 0));
    expect(SIGUSR1);
    meet(kill_parent, run_handler);
    hand_over(kill_raw, wait_for_number);
    hand_over(kill_group, read_signal);
    hand_over(kill_thread, wait_for_information);
    hand_over(queue_signal, run_handler);
    hand_over(kill_through_descriptor, run_handler);
    receive_from(become_signaller, read_signal);
}

// In a child, so that no signal reaches the group of whoever runs the test.
// report: /count = 7
RACE(signals, "note") { reap(start_peer(each_way_to_signal)); }

static void signal_somebody(void) { fixed ? kill_parent() : (void)CHECK(!kill(getpid(), SIGUSR1)); }
static void install_handler(void) { expect(SIGUSR1), fixed ? kill_parent() : (void)0; }
static void signal_self(void) { CHECK(!kill(getpid(), SIGUSR1)), run_handler(); }

// report: /count = 2
RACE(signals_and_handlers_of_other_processes, "note")
{
    expect(SIGUSR1);
    after_end_of(signal_somebody, signal_self);
    after_end_of(install_handler, signal_self);
}

// report: /count = 3
RACE(signal_for_the_end_of_a_child, "note")
{
    expect(SIGCHLD);
    outlive(do_nothing, exit_at_once, run_handler);
    outlive(do_nothing, get_killed, wait_for_number);
    outlive(do_nothing, exit_at_once, read_signal);
}

static void stop_self(void) { raise(SIGSTOP); }
static void see_stop(void) { CHECK(waitpid(peer, NULL, WUNTRACED) == peer && !kill(peer, SIGCONT)); }

static void see_stop_raw(void)
{
    CHECK(!syscall(SYS_waitid, P_PID, peer, NULL, WSTOPPED, NULL) && !kill(peer, SIGCONT));
}

// report: /count = 2
RACE(stop, "note") { meet(stop_self, see_stop), meet(stop_self, see_stop_raw); }

static void stop_then_read(void) { stop_self(), await_step(1), read_note(), reach_step(2); }
static void continue_peer(void) { CHECK(!kill(peer, SIGCONT)); }

RACE(going_on_after_a_stop, "note")
{
    peer = start_peer(stop_then_read);
    CHECK(waitpid(peer, NULL, WUNTRACED) == peer);
    write_and(continue_peer);
    reap(peer);
}

static pid_t victim;
static int ends[2];

static void sleep_for_ever(void) { reach_step(-1), pause(); }
static void kill_victim(void) { CHECK(!kill(victim, SIGTERM)); }
static void reap_victim(void) { CHECK(syscall(SYS_wait4, victim, NULL, 0, NULL) == victim); }
static void read_end(void) { CHECK(read(ends[0], &(char){0}, 1) == 0); }

static void start_victim(void)
{
    CHECK(!pipe(ends));
    victim = start_peer(sleep_for_ever);
    close(ends[1]);
    while (__atomic_load_n(&board->step, __ATOMIC_RELAXED) == 0)
        sched_yield();
}

// report: /count = 2
RACE(death_comes_after_the_killer, "note")
{
    start_victim(), meet(kill_victim, reap_victim);
    start_victim(), meet(kill_victim, read_end), reap_victim();
}

static void probe_until_gone(void)
{
    while (!kill(peer, 0))
        sched_yield();
}

static void look_until_gone(void)
{
    char path[32];
    sprintf(path, "/proc/%d", peer);
    while (!access(path, F_OK))
        sched_yield();
}

// report: /count = 2
RACE(process_that_no_longer_exists, "note")
{
    signal(SIGCHLD, SIG_IGN);
    outlive(do_nothing, exit_at_once, probe_until_gone);
    outlive(do_nothing, get_killed, look_until_gone);
}

static Task *noticing;

static void await_new_parent(void)
{
    while (getppid() == parent)
        sched_yield();
}

static void leave_an_orphan(void)
{
    expect(SIGUSR1);
    if (fork()) {
        write_note(), reach_step(1), await_step(2);
        return;
    }
    CHECK(!prctl(PR_SET_PDEATHSIG, SIGUSR1));
    await_step(1);
    fixed ? (void)0 : read_note();
    reach_step(2);
    noticing();
    fixed ? read_note() : (void)0;
}

// report: /count = 2
RACE(end_of_the_parent, "note")
{
    CHECK(!prctl(PR_SET_CHILD_SUBREAPER, 1));
    for (int way = 0; way < 2; way++) {
        noticing = way ? run_handler : await_new_parent;
        reap(start_peer(leave_an_orphan));
        CHECK(wait(NULL) > 0);
    }
}

static int *futexes;

static void wake(void)
{
    while (syscall(SYS_futex, futexes, FUTEX_WAKE, 1) != 1)
        sched_yield();
}

static void sleep_until_woken(void) { CHECK(!syscall(SYS_futex, futexes, FUTEX_WAIT, 0, &(struct timespec){60})); }

RACE(futex, "note")
{
    futexes = (int *)syscall(SYS_mmap, NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1L, 0L);
    meet(wake, sleep_until_woken);
    CHECK(!syscall(SYS_munmap, futexes, PAGE));
}

static void wake_nobody(void) { CHECK(!syscall(SYS_futex, futexes, FUTEX_WAKE, 1)); }
static void wait_too_late(void) { CHECK(syscall(SYS_futex, futexes + !fixed, FUTEX_WAIT, 1, NULL) && errno == EAGAIN); }

RACE(another_futex, "note") { futexes = map_shared(PAGE), after_end_of(wake_nobody, wait_too_late); }
