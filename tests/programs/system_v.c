// Order between processes through System V's semaphores and queues.
#include "peers.h"
#include <sys/msg.h>
#include <sys/sem.h>

static int set = -1, queue = -1;

__attribute__((destructor)) static void remove_objects(void)
{
    semctl(set, 0, IPC_RMID);
    msgctl(queue, IPC_RMID, NULL);
}

static void make_set(unsigned short first, unsigned short second)
{
    semctl(set, 0, IPC_RMID);
    set = semget(IPC_PRIVATE, 2, 0600);
    CHECK(!semctl(set, 0, SETALL, (unsigned short[]){first, second}));
}

static void change(int which, int amount, int flags)
{
    CHECK(!semop(set, &(struct sembuf){which, amount, flags}, 1));
}

static void post(void) { change(0, +1, 0); }
static void take(void) { change(0, -1, 0); }
static void await_zero(void) { change(0, 0, 0); }
static void try_to_take(void) { change(0, -1, IPC_NOWAIT); }
static void take_in_time(void) { CHECK(!semtimedop(set, &(struct sembuf){0, -1, 0}, 1, &(struct timespec){60})); }
static void post_raw(void) { CHECK(!syscall(SYS_semop, set, &(struct sembuf){0, +1, 0}, 1)); }
static void set_value(void) { CHECK(!semctl(set, 0, SETVAL, 1)); }
static void get_value(void) { CHECK(semctl(set, 0, GETVAL) == 1); }
static void set_all(void) { CHECK(!semctl(set, 0, SETALL, (unsigned short[]){0, 1})); }
static void get_all(void) { CHECK(!semctl(set, 0, GETALL, (unsigned short[2]){0})); }
static void post_both(void) { CHECK(!semop(set, (struct sembuf[]){{1, +1, 0}, {0, +1, 0}}, 2)); }
static void remove_set(void) { CHECK(!semctl(set, 0, IPC_RMID)); }
static void take_in_vain(void) { CHECK(semop(set, &(struct sembuf){1, -9, 0}, 1) && (errno == EIDRM || errno == EINVAL)); }

// report: /count = 9
RACE(semaphores, "note")
{
    make_set(0, 0);
    meet(post, take);
    hand_over(post_raw, try_to_take);
    hand_over(post_both, take_in_time);
    hand_over(set_value, take);
    hand_over(post, get_value);
    meet(take, await_zero);
    hand_over(post, get_all);
    meet(set_all, await_zero);
    meet(remove_set, take_in_vain);
}

static void take_either(void) { change(!fixed, -1, 0); }

RACE(another_semaphore_of_the_set, "note")
{
    make_set(0, 1);
    after_end_of(post, take_either);
}

static void write_inside(void) { take(), write_note(), post(); }
static void read_inside(void) { take(), read_note(), post(); }

RACE(count_of_two_lets_two_in, "note")
{
    make_set(0, 0);
    change(0, fixed ? 1 : 2, 0);
    child_then_parent(write_inside, read_inside);
}

static void pass_on(void) { CHECK(!semop(set, (struct sembuf[]){{0, -1, 0}, {1, +1, 0}}, 2)); }
static void take_second(void) { change(1, -1, 0); }

static void post_to_waiter(void)
{
    while (!semctl(set, 0, GETNCNT))
        sched_yield();
    post();
}

RACE(one_call_passes_a_unit_on, "note")
{
    make_set(0, 0);
    put_up_lasting_board();
    pid_t relay = start_child(pass_on);
    meet(post_to_waiter, take_second);
    reap(relay);
}

static void count_when_zero(void)
{
    for (int round = 0; round < 200; round++) {
        CHECK(!semop(set, (struct sembuf[]){{0, 0, 0}, {0, +1, SEM_UNDO}}, 2));
        board->note++;
        change(0, -1, SEM_UNDO);
    }
}

CORRECT(lock_that_is_free_at_zero)
{
    make_set(0, 0);
    pid_t children[] = {start_child(count_when_zero), start_child(count_when_zero)};
    count_when_zero();
    reap(children[0]), reap(children[1]);
    CHECK(board->note == 600);
}

static void borrow(void) { change(0, -1, SEM_UNDO); }
static void lend(void) { change(0, +1, SEM_UNDO); }

// report: /count = 3
RACE(undone_by_death, "note")
{
    make_set(1, 0);
    outlive(borrow, get_killed, take);
    outlive(lend, exit_at_once, await_zero);
    post();
    outlive(borrow, exit_at_once, take);
}

static void borrow_and_return(void) { borrow(), lend(); }
static void return_then_write(void) { borrow(), fixed ? write_note() : (void)0, lend(), write_note(); }

RACE(debt_that_was_paid_orders_no_end, "note")
{
    make_set(1, 0);
    pid_t child = start_peer(return_then_write);
    fixed ? reap(child) : await_end_unseen(child);
    borrow_and_return();
    read_note();
}

static void count_on_loan(void) { borrow(), board->note++, lend(); }

CORRECT(holders_killed_at_any_moment) { make_set(1, 0), kill_at_work(count_on_loan); }

static void send_type(long type) { CHECK(!msgsnd(queue, (long[]){type, 7}, 8, 0)); }
static void receive_type(long type) { CHECK(msgrcv(queue, (long[2]){0}, 8, type, 0) == 8); }
static void send_one(void) { send_type(1); }
static void receive_any(void) { receive_type(0); }
static void receive_either(void) { receive_type(fixed ? 1 : 2); }
static void remove_queue(void) { CHECK(!msgctl(queue, IPC_RMID, NULL)); }
static void receive_in_vain(void) { CHECK(msgrcv(queue, (long[2]){0}, 8, 0, 0) < 0); }

// report: /count = 2
RACE(messages, "note")
{
    queue = msgget(IPC_PRIVATE, 0600);
    meet(send_one, receive_any);
    meet(remove_queue, receive_in_vain);
}

RACE(message_of_another_type, "note")
{
    queue = msgget(IPC_PRIVATE, 0600);
    send_type(2);
    after_end_of(send_one, receive_either);
}

CORRECT(bad_lists_are_the_programs_errors)
{
    make_set(0, 0);
    queue = msgget(IPC_PRIVATE, 0600);
    void *volatile nowhere = (void *)8;
    CHECK(semop(set, nowhere, 1) && errno == EFAULT);
    CHECK(semop(set, &(struct sembuf){5, 1, 0}, 1) && errno == EFBIG);
    CHECK(msgsnd(queue, nowhere, 8, 0) && errno == EFAULT);
}
