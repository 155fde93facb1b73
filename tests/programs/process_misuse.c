// Wrong uses of a lock that another process holds, and the ways to free one that are right.
#include "processes.h"

static struct locks {
    pthread_mutex_t mutex, other;
    pthread_rwlock_t table;
    pthread_spinlock_t spin;
} *locks;

static void set_up_table(void)
{
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    CHECK(!pthread_rwlock_init(&locks->table, &attributes));
}

static void set_up_spin(void)
{
    CHECK(!pthread_spin_init(&locks->spin, PTHREAD_PROCESS_SHARED)); // HERE
}

OPAQUE static void set_up(void)
{
    put_up_board();
    locks = map_shared(sizeof *locks);
    init_shared_mutex(&locks->mutex, false);
    init_shared_mutex(&locks->other, false);
    set_up_table();
    set_up_spin();
}

OPAQUE static void take(void)
{
    CHECK(!pthread_mutex_lock(&locks->mutex)); // HERE
}

OPAQUE static void give_back(void)
{
    CHECK(!pthread_mutex_unlock(&locks->mutex)); // HERE
}

static void destroy(void)
{
    pthread_mutex_destroy(&locks->mutex); // HERE
}

static void spin(void)
{
    pthread_spin_lock(&locks->spin); // HERE
}

static void end_spin(void)
{
    pthread_spin_unlock(&locks->spin); // HERE
}

static void read_table(void)
{
    pthread_rwlock_rdlock(&locks->table); // HERE
}

static void leave_table(void)
{
    pthread_rwlock_unlock(&locks->table); // HERE
}

static int taken[2];

// Returns once a child has done `task`. The child then lives until step 1.
OPAQUE static pid_t holder_by(Task *task)
{
    CHECK(!pipe(taken));
    pid_t child = fork();
    if (!child) {
        task();
        CHECK(write(taken[1], "", 1) == 1);
        await_step(1);
        _exit(0);
    }
    CHECK(read(taken[0], &(char){0}, 1) == 1);
    return child;
}

OPAQUE static void unless_holder_is_dead(Task *taking, Task *freeing)
{
    set_up();
    pid_t child = holder_by(taking);
    if (fixed)
        kill_and_reap(child);
    freeing();
    reach_step(1);
    if (!fixed)
        reap(child);
}

// direct
// report: /message = "unlock of a lock that another thread holds"
// report: /events/1/action = "hold"
BUG(unlocked_by_another_process, "misuse", "") { unless_holder_is_dead(take, give_back); }

BUG(a_spinlock_unlocked_by_another_process, "misuse", "") { unless_holder_is_dead(spin, end_spin); }

BUG(a_read_lock_unlocked_by_another_process, "misuse", "")
{
    unless_holder_is_dead(read_table, leave_table);
}

// report: /message = "destruction of a lock that is held"
BUG(destroyed_by_another_process, "misuse", "") { unless_holder_is_dead(take, destroy); }

// report: /message = "setting up of a lock that another process holds"
BUG(set_up_by_another_process, "misuse", "") { unless_holder_is_dead(spin, set_up_spin); }

// report: /message = "unlock of a lock that nobody holds"
BUG(unlocked_by_both, "misuse", "")
{
    set_up();
    take();
    give_back();
    if (!fixed)
        reap(start_child(give_back));
}

static void give_back_at_step(void)
{
    await_step(1);
    give_back();
}

BUG(a_child_unlocks_what_was_locked_before_the_fork, "misuse", "")
{
    set_up();
    if (fixed)
        take();
    pid_t child = start_child(give_back_at_step);
    if (!fixed)
        take();
    reach_step(1);
    reap(child);
    take();
    give_back();
}

static void give_back_much_later(void)
{
    // Long enough for a hang to be reported.
    usleep(1200000);
    give_back();
}

CORRECT(a_parent_waits_for_its_own_lock_until_a_child_unlocks)
{
    set_up();
    take();
    pid_t child = start_child(give_back_much_later);
    take();
    give_back();
    reap(child);
}

static pid_t heir;

static void take_and_fork(void)
{
    take();
    heir = start_child(give_back_at_step);
}

CORRECT(a_thread_ends_and_leaves_its_lock_to_a_child)
{
    set_up();
    join(start(take_and_fork));
    reach_step(1);
    reap(heir);
}

static void give_back_in_a_grandchild(void) { reap(start_child(give_back)); }

CORRECT(a_grandchild_unlocks)
{
    set_up();
    take();
    reap(start_child(give_back_in_a_grandchild));
}

CORRECT(a_child_sets_up_what_was_locked_before_the_fork)
{
    set_up();
    spin();
    reap(start_child(set_up_spin));
}

static void take_and_execute(void)
{
    take();
    execlp("true", "true", NULL);
}

CORRECT(freed_after_its_holder_has_exited_or_executed)
{
    set_up();
    reap(start_child(take));
    give_back();
    reap(start_child(take_and_execute));
    give_back();
}

CORRECT(freed_while_its_holder_is_being_killed)
{
    set_up();
    for (int round = 0; round < 40; round++) {
        pid_t child = holder_by(take);
        CHECK(!kill(child, round % 2 ? SIGKILL : SIGTERM));
        give_back();
        CHECK(waitpid(child, NULL, 0) == child);
    }
}

CORRECT(a_dead_reader_is_not_taken_for_a_live_one)
{
    set_up();
    reap(start_child(read_table));
    read_table();
    leave_table();
    reap(start_child(set_up_table));
}

// As an unwatched process leaves it, or one that is killed just after it has taken the lock.
CORRECT(freed_from_a_holder_that_was_never_seen)
{
    set_up();
    __atomic_store_n((int *)&locks->mutex, 1, __ATOMIC_RELAXED);
    __atomic_store_n(&locks->spin, 0, __ATOMIC_RELAXED);
    give_back();
    end_spin();
}

static void take_other_then_mutex(void)
{
    give_back();
    pthread_mutex_lock(&locks->other);
    take();
    give_back();
    pthread_mutex_unlock(&locks->other);
    reach_step(1);
}

CORRECT(a_hold_that_a_child_has_ended_makes_no_order)
{
    set_up();
    take();
    pid_t child = start_child(take_other_then_mutex);
    await_step(1);
    pthread_mutex_lock(&locks->other);
    pthread_mutex_unlock(&locks->other);
    reap(child);
}
