// Locks, semaphores, barriers and atomics in shared memory.
#include "processes.h"
#include <semaphore.h>

static struct objects {
    pthread_mutex_t mutex, other;
    pthread_rwlock_t rwlock;
    pthread_spinlock_t spin;
    pthread_cond_t condition;
    pthread_barrier_t barrier;
    sem_t semaphore;
    int flag;
} *objects;
static int file;

static void set_up(bool is_robust, unsigned count)
{
    put_up_board();
    objects = map_file(file = new_file(PAGE), PAGE, 0);
    init_shared_mutex(&objects->mutex, is_robust);
    init_shared_mutex(&objects->other, is_robust);
    pthread_rwlockattr_t for_rwlock;
    pthread_condattr_t for_condition;
    pthread_barrierattr_t for_barrier;
    pthread_rwlockattr_init(&for_rwlock), pthread_rwlockattr_setpshared(&for_rwlock, 1);
    pthread_condattr_init(&for_condition), pthread_condattr_setpshared(&for_condition, 1);
    pthread_barrierattr_init(&for_barrier), pthread_barrierattr_setpshared(&for_barrier, 1);
    CHECK(!pthread_rwlock_init(&objects->rwlock, &for_rwlock) && !pthread_spin_init(&objects->spin, 1));
    CHECK(!pthread_cond_init(&objects->condition, &for_condition));
    CHECK(!pthread_barrier_init(&objects->barrier, &for_barrier, 2));
    CHECK(!sem_init(&objects->semaphore, 1, count));
}

static Task *first_part;

static void at_another_address(void)
{
    objects = map_file(file, PAGE, 0);
    first_part();
}

static void in_turn_apart(Task *first, Task *second)
{
    first_part = first;
    child_then_parent(at_another_address, second);
}

#define GUARDED(name, enter, access, leave) \
    static void name(void) { CHECK(!(enter)), access(), CHECK(!(leave)); }
#define MUTEX(which) pthread_mutex_lock(which)

GUARDED(write_under_mutex, MUTEX(&objects->mutex), write_note, pthread_mutex_unlock(&objects->mutex))
GUARDED(read_under_mutex, MUTEX(&objects->mutex), read_note, pthread_mutex_unlock(&objects->mutex))
GUARDED(read_under_other, MUTEX(&objects->other), read_note, pthread_mutex_unlock(&objects->other))

// report: /events/0/locks/0/name = "objects.other"
// report: /events/1/locks/0/name = "objects.mutex"
// report: /events/1/locks/0/stack/1/function = "write_under_mutex"
RACE(different_mutexes, "note")
{
    set_up(false, 0);
    in_turn_apart(write_under_mutex, fixed ? read_under_mutex : read_under_other);
}

RACE(each_fork_has_its_own_copy_of_a_mutex, "note")
{
    set_up(false, 0);
    objects = fixed ? objects : memcpy(malloc(sizeof *objects), objects, sizeof *objects);
    child_then_parent(write_under_mutex, read_under_mutex);
}

#define UNLOCK pthread_rwlock_unlock(&objects->rwlock)
GUARDED(write_as_writer, pthread_rwlock_wrlock(&objects->rwlock), write_note, UNLOCK)
GUARDED(write_as_reader, pthread_rwlock_rdlock(&objects->rwlock), write_note, UNLOCK)
GUARDED(read_as_reader, pthread_rwlock_rdlock(&objects->rwlock), read_note, UNLOCK)

RACE(readers_are_not_ordered, "note")
{
    set_up(false, 0);
    in_turn_apart(fixed ? write_as_writer : write_as_reader, read_as_reader);
}

GUARDED(write_spinning, pthread_spin_lock(&objects->spin), write_note, pthread_spin_unlock(&objects->spin))
GUARDED(read_spinning, pthread_spin_lock(&objects->spin), read_note, pthread_spin_unlock(&objects->spin))

RACE(spinlock, "note")
{
    set_up(false, 0);
    in_turn_apart(write_spinning, fixed ? read_spinning : read_note);
}

static sem_t *semaphore;
static char name[64];

static void write_and_post(void)
{
    sem_t *own = *name ? sem_open(name, 0) : &objects->semaphore;
    write_note();
    CHECK(!sem_post(own) && (!*name || !sem_close(own)));
}

static void wait_and_read(void)
{
    semaphore = *name ? sem_open(name, 0) : &objects->semaphore;
    CHECK(!sem_wait(semaphore) && (!*name || !sem_unlink(name)));
    read_note();
}

RACE(wait_needs_no_post, "note")
{
    set_up(false, !fixed);
    in_turn_apart(write_and_post, wait_and_read);
}

RACE(named_semaphore_that_nobody_had_open, "note")
{
    snprintf(name, sizeof name, "/unrace-test-%d", getpid());
    CHECK(!sem_close(sem_open(name, O_CREAT | O_EXCL, 0600, !fixed)));
    child_then_parent(write_and_post, wait_and_read);
}

static void pass_rounds(bool writes)
{
    for (int round = 0; round < 3; round++) {
        writes && (fixed || !round) ? write_note() : (void)0;
        pthread_barrier_wait(&objects->barrier);
        writes && !fixed && round == 2 ? write_note(), reach_step(1) : (void)0;
        !writes && !fixed && round == 2 ? await_step(1) : (void)0;
        writes ? (void)0 : read_note();
        pthread_barrier_wait(&objects->barrier);
    }
}

static void write_in_rounds(void) { pass_rounds(true); }

RACE(both_in_one_phase_of_a_barrier, "note")
{
    set_up(false, 0);
    pid_t child = start_child(write_in_rounds);
    pass_rounds(false);
    reap(child);
}

static void write_and_raise_flag(void)
{
    write_note();
    __atomic_store_n(&objects->flag, 1, __ATOMIC_RELEASE);
}

static void see_flag_and_read(void)
{
    CHECK(__atomic_load_n(&objects->flag, __ATOMIC_ACQUIRE));
    read_note();
}

static void write_and_raise_relaxed_flag(void)
{
    write_note();
    __atomic_store_n(&objects->flag, 1, __ATOMIC_RELAXED);
}

RACE(relaxed_flag, "note")
{
    set_up(false, 0);
    in_turn_apart(fixed ? write_and_raise_flag : write_and_raise_relaxed_flag, see_flag_and_read);
}

static void see_flag_and_die(void)
{
    while (!__atomic_load_n(&objects->flag, __ATOMIC_ACQUIRE))
        sched_yield();
    raise(SIGKILL);
}

static void write_and_linger(void)
{
    fixed ? write_and_raise_flag() : write_and_raise_relaxed_flag();
    await_step(1);
}

RACE(killed_child_passes_on_what_it_knew, "note")
{
    set_up(false, 0);
    pid_t writer = start_child(write_and_linger);
    CHECK(waitpid(start_child(see_flag_and_die), NULL, 0) > 0);
    read_note();
    reach_step(1);
    reap(writer);
}

static void write_holding_for_ever(void)
{
    pthread_mutex_lock(&objects->mutex);
    write_note();
    reach_step(1);
    for (;;)
        pause();
}

RACE(robust_mutex_of_a_killed_holder, "note")
{
    set_up(true, 0);
    pid_t child = start_child(write_holding_for_ever);
    await_step(1);
    fixed ? (void)0 : read_note();
    CHECK(!kill(child, SIGKILL) && pthread_mutex_lock(&objects->mutex) == EOWNERDEAD);
    read_note();
    CHECK(!pthread_mutex_consistent(&objects->mutex) && !pthread_mutex_unlock(&objects->mutex));
    kill_and_reap(child);
}

static void write_and_die(void)
{
    pthread_mutex_lock(&objects->mutex);
    pthread_cond_signal(&objects->condition);
    write_note();
    raise(SIGKILL);
}

CORRECT(condition_gets_the_mutex_from_the_dead)
{
    set_up(true, 0);
    pthread_mutex_lock(&objects->mutex);
    pid_t child = start_child(write_and_die);
    while (pthread_cond_wait(&objects->condition, &objects->mutex) != EOWNERDEAD) {}
    read_note();
    CHECK(!pthread_mutex_consistent(&objects->mutex) && !pthread_mutex_unlock(&objects->mutex));
    kill_and_reap(child);
}

static void count_in_turns(void)
{
    for (int round = 0; round < 200; round++) {
        pthread_mutex_lock(&objects->mutex);
        board->note++;
        pthread_mutex_unlock(&objects->mutex);
        CHECK(!sem_wait(&objects->semaphore));
        objects->flag++;
        CHECK(!sem_post(&objects->semaphore));
    }
}

static void count_with_a_thread(void) { together(count_in_turns, count_in_turns); }

// Clocks this wide need memory of their own, in the objects and in the threads.
CORRECT(many_processes_with_threads)
{
    enum { CHILDREN = 20 };
    set_up(false, 1);
    pid_t children[CHILDREN];
    for (int index = 0; index < CHILDREN; index++)
        children[index] = start_child(count_with_a_thread), count_in_turns();
    for (int index = 0; index < CHILDREN; index++)
        reap(children[index]);
    CHECK(board->note == 3 * 200 * CHILDREN && objects->flag == board->note);
}
