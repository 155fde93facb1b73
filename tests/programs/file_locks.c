// Order between processes through `flock`, `fcntl` and `lockf`.
#include "peers.h"
#include <sys/file.h>

static int file;

static void open_file(void) { CHECK((file = open("lock", O_CREAT | O_RDWR, 0600)) >= 0); }

static void make_file(void)
{
    open_file();
    CHECK(!close(file));
}

static void set(int command, int type, off_t start, off_t length)
{
    CHECK(!fcntl(file, command, &(struct flock){type, SEEK_SET, start, length}));
}

static void lock_classic(void) { open_file(), set(F_SETLKW, F_WRLCK, 0, 0); }
static void share_classic(void) { open_file(), set(F_SETLKW, F_RDLCK, 0, 0); }
static void lock_open_file(void) { open_file(), set(F_OFD_SETLKW, F_WRLCK, 0, 0); }
static void lock_whole(void) { open_file(), CHECK(!flock(file, LOCK_EX)); }
static void share_whole(void) { open_file(), CHECK(!flock(file, LOCK_SH)); }
static void lock_section(void) { open_file(), CHECK(!lockf(file, F_LOCK, 4)); }
static void lock_raw(void) { open_file(), CHECK(!syscall(SYS_fcntl, file, F_SETLKW, &(struct flock){F_WRLCK})); }

static void unlock_classic(void) { set(F_SETLK, F_UNLCK, 0, 0); }
static void unlock_open_file(void) { set(F_OFD_SETLK, F_UNLCK, 0, 0); }
static void unlock_whole(void) { CHECK(!syscall(SYS_flock, file, LOCK_UN)); }
static void unlock_section(void) { CHECK(!lockf(file, F_ULOCK, 4)); }
static void weaken_classic(void) { set(F_SETLK, F_RDLCK, 0, 0); }
static void weaken_whole(void) { CHECK(!flock(file, LOCK_SH)); }
static void close_file(void) { CHECK(!close(file)); }
static void close_another(void) { CHECK(!fclose(fopen("lock", "r"))); }
static void replace_file(void) { CHECK(dup2(BOARD, file) == file); }
static void close_all(void) { closefrom(3); }

static void find_free(void)
{
    struct flock lock = {F_RDLCK};
    open_file();
    CHECK(!fcntl(file, F_GETLK, &lock) && lock.l_type == F_UNLCK);
}

static Task *locking, *unlocking;

static void lock_then_write_and_unlock(void) { locking(), write_and(unlocking); }

static void pass(Task *lock, Task *unlock, Task *next)
{
    locking = lock, unlocking = unlock, receiving = next;
    receive_from(lock_then_write_and_unlock, receive_when_sent);
    close_file();
}

// report: /count = 13
RACE(each_way_to_let_go, "note")
{
    make_file();
    pass(lock_classic, unlock_classic, lock_raw);
    pass(lock_classic, weaken_classic, share_classic);
    pass(share_classic, unlock_classic, lock_open_file);
    pass(lock_classic, close_another, lock_section);
    pass(lock_raw, close_all, lock_classic);
    pass(lock_classic, unlock_classic, find_free);
    pass(lock_section, unlock_section, lock_classic);
    pass(lock_open_file, unlock_open_file, share_classic);
    pass(lock_open_file, replace_file, lock_open_file);
    pass(lock_whole, unlock_whole, share_whole);
    pass(share_whole, close_file, lock_whole);
    pass(lock_whole, weaken_whole, share_whole);
    pass(lock_whole, close_file, lock_whole);
}

static void take_whole(void) { lock_whole(), close_file(); }
static void take_classic(void) { lock_classic(), close_file(); }
static void take_and_go_on(void) { take_classic(), reach_step(3); }

PEER(linger) { put_up_lasting_board(), await_step(3); }

static void execute(void) { CHECK(!fcntl(file, F_SETFD, FD_CLOEXEC)), become("linger"); }

static void lock_and_leave_it_to_a_child(void)
{
    lock_whole();
    if (fork())
        close_file(), _exit(0);
}

static void lock_and_keep_a_copy(void) { lock_whole(), CHECK(dup(file) >= 0), close_file(); }

// report: /count = 6
RACE(holder_is_gone, "note")
{
    make_file();
    outlive(lock_classic, get_killed, take_classic);
    outlive(lock_classic, execute, take_and_go_on);
    outlive(lock_open_file, exit_at_once, take_classic);
    outlive(lock_whole, get_killed, take_whole);
    outlive(lock_and_keep_a_copy, exit_at_once, take_whole);
    outlive(lock_and_leave_it_to_a_child, exit_at_once, take_whole);
}

static void use_first_bytes(void) { open_file(), set(F_SETLKW, F_WRLCK, 0, 10), unlock_classic(); }
static void use_next_bytes(void) { open_file(), set(F_SETLKW, F_WRLCK, 20, fixed ? -11 : -10); }

RACE(ranges_that_do_not_overlap, "note") { make_file(), after_end_of(use_first_bytes, use_next_bytes); }

static void share_once(void) { share_classic(), unlock_classic(), share_whole(), unlock_whole(); }
static void share_both(void) { share_whole(), fixed ? lock_classic() : share_classic(); }

RACE(shared_locks, "note") { make_file(), after_end_of(share_once, share_both); }

RACE(flock_and_fcntl_do_not_meet, "note")
{
    make_file();
    after_end_of(take_whole, fixed ? lock_whole : lock_classic);
}

static void use_whole(void) { CHECK(!flock(file, LOCK_EX) && !flock(file, LOCK_UN)); }

RACE(description_that_fork_shared, "note")
{
    open_file();
    after_end_of(use_whole, fixed ? lock_whole : use_whole);
}

static void under_lock(Task *task)
{
    int own = open("lock", O_CREAT | O_RDWR, 0600);
    CHECK(!fcntl(own, fixed ? F_OFD_SETLKW : F_SETLKW, &(struct flock){F_WRLCK}));
    task();
    CHECK(!close(own));
}

static void produce_under_lock(void) { under_lock(produce); }
static void consume_under_lock(void) { under_lock(consume); }

RACE(classic_locks_do_not_keep_threads_apart, "message")
{
    in_turn(produce_under_lock, consume_under_lock);
}

static void count_and_die_holding(void)
{
    open_file();
    set(F_SETLKW, F_WRLCK, 1 + getpid(), 1);
    CHECK(!flock(file, LOCK_SH));
    set(F_SETLKW, F_WRLCK, 0, 1);
    board->note++;
}

// Far more holds and releases than are kept apart.
CORRECT(many_holders)
{
    enum { CHILDREN = 300 };
    make_file();
    for (int count = 0; count < CHILDREN; count++) {
        pid_t child = start_child(count_and_die_holding);
        await_end_unseen(child);
    }
    lock_whole();
    CHECK(board->note == CHILDREN);
    while (wait(NULL) > 0)
        ;
}

static void count_under_classic(void) { lock_classic(), board->note++, close_file(); }
static void count_under_whole(void) { lock_whole(), board->note++, unlock_whole(), close_file(); }

CORRECT(holders_killed_at_any_moment) { kill_at_work(count_under_classic), kill_at_work(count_under_whole); }

static void try_in_vain(void) { open_file(), CHECK(flock(file, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK); }

static void write_then_lock(void) { write_note(), lock_whole(), reach_step(1), await_step(2); }

RACE(failed_try_orders_nothing, "note")
{
    peer = start_peer(write_then_lock);
    await_step(1);
    fixed ? (reach_step(2), lock_whole()) : try_in_vain();
    read_note();
    reach_step(2);
    reap(peer);
}

CORRECT(bad_requests_are_the_programs_errors)
{
    open_file();
    CHECK(fcntl(file, F_SETLK, (void *)8) && errno == EFAULT);
    CHECK(fcntl(file, F_SETLK, &(struct flock){F_WRLCK, SEEK_SET, -1, 1}) && errno == EINVAL);
    CHECK(fcntl(file, F_SETLK, &(struct flock){F_WRLCK, SEEK_SET, 2, __LONG_MAX__}) && errno == EOVERFLOW);
    CHECK(flock(-1, LOCK_EX) && errno == EBADF);
}
