// Every form of every lock, condition variables and semaphores.
#include "support.h"
#include <semaphore.h>
#include <threads.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spinlock;
static mtx_t c11_mutex;
static sem_t semaphore;
static struct timespec deadline, steady_deadline;

static void set_up(void)
{
    pthread_spin_init(&spinlock, PTHREAD_PROCESS_PRIVATE);
    mtx_init(&c11_mutex, mtx_timed);
    sem_init(&semaphore, 0, 1);
    deadline = in_a_minute(CLOCK_REALTIME);
    steady_deadline = in_a_minute(CLOCK_MONOTONIC);
}

#define FORMS(X) \
    X(mutex_lock, pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex)) \
    X(mutex_try, pthread_mutex_trylock(&mutex), pthread_mutex_unlock(&mutex)) \
    X(mutex_timed, pthread_mutex_timedlock(&mutex, &deadline), pthread_mutex_unlock(&mutex)) \
    X(mutex_clock, pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &steady_deadline), \
      pthread_mutex_unlock(&mutex)) \
    X(spin_lock, pthread_spin_lock(&spinlock), pthread_spin_unlock(&spinlock)) \
    X(spin_try, pthread_spin_trylock(&spinlock), pthread_spin_unlock(&spinlock)) \
    X(write_lock, pthread_rwlock_wrlock(&rwlock), pthread_rwlock_unlock(&rwlock)) \
    X(write_try, pthread_rwlock_trywrlock(&rwlock), pthread_rwlock_unlock(&rwlock)) \
    X(write_timed, pthread_rwlock_timedwrlock(&rwlock, &deadline), pthread_rwlock_unlock(&rwlock)) \
    X(write_clock, pthread_rwlock_clockwrlock(&rwlock, CLOCK_MONOTONIC, &steady_deadline), \
      pthread_rwlock_unlock(&rwlock)) \
    X(c11_lock, mtx_lock(&c11_mutex), mtx_unlock(&c11_mutex)) \
    X(c11_try, mtx_trylock(&c11_mutex), mtx_unlock(&c11_mutex)) \
    X(c11_timed, mtx_timedlock(&c11_mutex, &deadline), mtx_unlock(&c11_mutex)) \
    X(semaphore_wait, sem_wait(&semaphore), sem_post(&semaphore)) \
    X(semaphore_try, sem_trywait(&semaphore), sem_post(&semaphore)) \
    X(semaphore_timed, sem_timedwait(&semaphore, &deadline), sem_post(&semaphore)) \
    X(semaphore_clock, sem_clockwait(&semaphore, CLOCK_MONOTONIC, &steady_deadline), \
      sem_post(&semaphore))

#define DEFINE(name, lock, unlock) \
    static void name(void) \
    { \
        CHECK(!(lock)); \
        produce(); \
        unlock; \
    }
FORMS(DEFINE)

CORRECT(every_exclusive_form_orders)
{
    set_up();
#define TWICE(name, lock, unlock) in_turn(name, name);
    FORMS(TWICE)
}

RACE(two_different_locks, "message")
{
    set_up();
    in_turn(mutex_lock, fixed ? mutex_try : spin_lock);
}

static int form;

static void under_read_lock(Task *task)
{
    CHECK(!(form == 0   ? pthread_rwlock_rdlock(&rwlock)
            : form == 1 ? pthread_rwlock_tryrdlock(&rwlock)
            : form == 2 ? pthread_rwlock_timedrdlock(&rwlock, &deadline)
                        : pthread_rwlock_clockrdlock(&rwlock, CLOCK_MONOTONIC, &steady_deadline)));
    task();
    pthread_rwlock_unlock(&rwlock);
}

static void reader(void) { under_read_lock(consume); }
static void writing_reader(void) { under_read_lock(produce); }

// report: /count = 4
// report: /events/1/locks/0/mode = "shared"
RACE(readers_are_not_ordered, "message")
{
    set_up();
    for (form = 0; form < 4; form++) {
        in_turn(fixed ? write_lock : writing_reader, reader);
        in_turn(reader, write_lock);
    }
}

static void unlock_then_hold(void)
{
    mutex_lock();
    pthread_mutex_lock(&mutex);
    reach(1);
    await(2);
    pthread_mutex_unlock(&mutex);
}

static void try_and_go_on(void)
{
    await(1);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    reach(2);
    fixed ? mutex_lock() : consume();
}

RACE(failed_trylock, "message") { together(unlock_then_hold, try_and_go_on); }

RACE(semaphore_of_two, "message")
{
    sem_init(&semaphore, 0, fixed ? 1 : 2);
    in_turn(semaphore_wait, semaphore_wait);
}

static void lock_twice(void)
{
    pthread_mutex_lock(&mutex);
    mutex_lock();
    if (fixed)
        produce();
    pthread_mutex_unlock(&mutex);
    if (!fixed)
        produce();
}

RACE(recursive_mutex, "message")
{
    mutex = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    in_turn(lock_twice, mutex_lock);
}

static void die_with_lock(void)
{
    pthread_mutex_lock(&mutex);
    produce();
}

static void inherit_lock(void)
{
    CHECK(pthread_mutex_lock(&mutex) == EOWNERDEAD);
    consume();
}

CORRECT(robust_mutex)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&mutex, &attributes);
    in_turn(die_with_lock, inherit_lock);
}

static void use_mutex(void)
{
    pthread_mutex_lock(&mutex); // HERE
    pthread_mutex_unlock(&mutex); // HERE
}

static void destroy_mutex(void)
{
    CHECK(!pthread_mutex_destroy(&mutex)); // HERE
}

RACE(mutex_destroyed_in_use, "mutex") { unless_joined(use_mutex, destroy_mutex); }

static void set_up_and_use_mutex(void)
{
    pthread_mutex_init(&mutex, NULL); // HERE
    use_mutex();
}

RACE(mutex_used_before_its_set_up_is_known, "mutex") { unless_joined(set_up_and_use_mutex, use_mutex); }

static void produce_under_lock(void)
{
    pthread_mutex_lock(&mutex);
    produce();
    pthread_mutex_unlock(&mutex);
}

// Taking a lock again resumes an old epoch, but not once another thread has learnt of that epoch.
static void produce_under_lock_again_and_again(void)
{
    for (int round = 0; round < 3; round++)
        produce_under_lock();
    reach(1);
    await(2);
    produce_under_lock();
    reach(3);
}

static void consume_after_the_lock(void)
{
    await(1);
    use_mutex();
    reach(2);
    await(3);
    if (fixed)
        use_mutex();
    consume();
}

RACE(lock_taken_again_after_another_thread, "message")
{
    together(produce_under_lock_again_and_again, consume_after_the_lock);
}

static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static bool is_ready;

static void wake_waiter(void)
{
    await(form + 1);
    pthread_mutex_lock(&mutex);
    if (fixed)
        produce();
    is_ready = true;
    pthread_mutex_unlock(&mutex);
    if (!fixed)
        produce();
    pthread_cond_broadcast(&condition);
}

static void wait_for_waker(void)
{
    pthread_mutex_lock(&mutex);
    reach(form + 1);
    while (!is_ready)
        form == 0   ? pthread_cond_wait(&condition, &mutex)
        : form == 1 ? pthread_cond_timedwait(&condition, &mutex, &deadline)
                    : pthread_cond_clockwait(&condition, &mutex, CLOCK_MONOTONIC, &steady_deadline);
    is_ready = false;
    pthread_mutex_unlock(&mutex);
    produce();
}

RACE(signal_of_condition_orders_nothing, "message")
{
    set_up();
    for (form = 0; form < 3; form++)
        together(wake_waiter, wait_for_waker);
}
