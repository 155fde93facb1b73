// Orders of locks that could deadlock, and those that only look so.
#include "support.h"
#include <semaphore.h>
#include <signal.h>

typedef pthread_mutex_t Mutex;
Mutex left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
Mutex gate = PTHREAD_MUTEX_INITIALIZER, other = PTHREAD_MUTEX_INITIALIZER;
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER, index_lock = PTHREAD_RWLOCK_INITIALIZER;

OPAQUE static void nest(Mutex *outer, Mutex *inner)
{
    pthread_mutex_lock(outer); // HERE
    pthread_mutex_lock(inner); // HERE
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
}

OPAQUE static void touch(Mutex *mutex)
{
    pthread_mutex_lock(mutex);
    pthread_mutex_unlock(mutex);
}

static void forwards(void) { nest(&left, &right); }
static void backwards(void) { nest(&right, &left); }
static void backwards_unless_fixed(void) { fixed ? forwards() : backwards(); }

// direct
// report: /certainty = "predicted"
// report: /events/0/action = "hold"
// report: /events/1/action = "lock"
BUG(two_mutexes, "lock-order", "left") { in_turn(forwards, backwards_unless_fixed); }

BUG(kept_apart_by_join, "lock-order", "right") { unless_joined(forwards, backwards); }

// options: --detect fasttrack
CORRECT(not_asked_for) { in_turn(forwards, backwards); }

// options: --detect lock-order
BUG(asked_for_alone, "lock-order", "left") { unless_joined(forwards, backwards); }

CORRECT(kept_apart_by_create)
{
    backwards();
    together(forwards, forwards);
}

static void both_ways(void)
{
    forwards();
    backwards();
}

static void touch_left(void) { touch(&left); }

CORRECT(both_orders_in_one_thread) { together(both_ways, touch_left); }

static void forwards_behind_gate(void)
{
    pthread_mutex_lock(&gate);
    forwards();
    pthread_mutex_unlock(&gate);
}

static void backwards_behind_gate(void)
{
    Mutex *own = fixed ? &gate : &other;
    pthread_mutex_lock(own);
    backwards();
    pthread_mutex_unlock(own);
}

BUG(different_gates, "lock-order", "left") { in_turn(forwards_behind_gate, backwards_behind_gate); }

static void forwards_as_reader(void)
{
    pthread_rwlock_rdlock(&table);
    forwards();
    pthread_rwlock_unlock(&table);
}

static void backwards_as_reader(void)
{
    (fixed ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&table);
    backwards();
    pthread_rwlock_unlock(&table);
}

BUG(a_read_lock_is_no_gate, "lock-order", "left") { in_turn(forwards_as_reader, backwards_as_reader); }

static void read_table_then_index(void)
{
    pthread_rwlock_rdlock(&table); // HERE
    pthread_rwlock_rdlock(&index_lock); // HERE
    pthread_rwlock_unlock(&index_lock);
    pthread_rwlock_unlock(&table);
}

static void write_index_then_table(void)
{
    pthread_rwlock_wrlock(&index_lock); // HERE
    (fixed ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&table); // HERE
    pthread_rwlock_unlock(&table);
    pthread_rwlock_unlock(&index_lock);
}

BUG(readers_and_writers, "lock-order", "table") { in_turn(read_table_then_index, write_index_then_table); }

pthread_spinlock_t spinner;

static void spin_then_left(void)
{
    pthread_spin_lock(&spinner); // HERE
    pthread_mutex_lock(&left); // HERE
    pthread_mutex_unlock(&left);
    pthread_spin_unlock(&spinner);
}

static void left_then_spin(void)
{
    pthread_mutex_lock(&left); // HERE
    CHECK(!(fixed ? pthread_spin_trylock : pthread_spin_lock)(&spinner)); // HERE
    pthread_spin_unlock(&spinner);
    pthread_mutex_unlock(&left);
}

BUG(a_spinlock_unless_only_tried, "lock-order", "spinner")
{
    pthread_spin_init(&spinner, 0);
    in_turn(spin_then_left, left_then_spin);
}

static void backwards_with_time_limit(void)
{
    struct timespec limit = in_a_minute(CLOCK_REALTIME);
    pthread_mutex_lock(&right);
    CHECK(!pthread_mutex_timedlock(&left, &limit));
    pthread_mutex_unlock(&left);
    pthread_mutex_unlock(&right);
}

CORRECT(a_timed_lock_gives_up) { in_turn(forwards, backwards_with_time_limit); }

static void try_right_then_wait_for_left(void)
{
    CHECK(!pthread_mutex_trylock(&right)); // HERE
    pthread_mutex_lock(fixed ? &other : &left); // HERE
    pthread_mutex_unlock(fixed ? &other : &left);
    pthread_mutex_unlock(&right);
}

BUG(a_tried_lock_is_still_held, "lock-order", "right") { in_turn(forwards, try_right_then_wait_for_left); }

static void right_far_inside_left(void)
{
    pthread_mutex_lock(&left); // HERE
    pthread_mutex_lock(&gate);
    CHECK(!pthread_mutex_trylock(&other));
    pthread_mutex_unlock(&gate);
    pthread_mutex_lock(&right); // HERE
    pthread_mutex_unlock(&right);
    pthread_mutex_unlock(&other);
    pthread_mutex_unlock(&left);
}

BUG(through_locks_in_between, "lock-order", "left") { in_turn(right_far_inside_left, backwards_unless_fixed); }

enum { RING = 300 };
Mutex ring[RING];

static void *take_neighbours(void *seat)
{
    long own = (long)seat, next = (own + 1) % RING;
    await(own);
    fixed && next == 0 ? nest(&ring[next], &ring[own]) : nest(&ring[own], &ring[next]);
    reach(own + 1);
    return NULL;
}

// report: /events/599/action = "lock"
BUG(a_long_ring, "lock-order", "ring")
{
    pthread_t threads[RING];
    for (long seat = RING - 1; seat >= 0; seat--)
        CHECK(!pthread_create(&threads[seat], NULL, take_neighbours, (void *)seat));
    for (int seat = 0; seat < RING; seat++)
        join(threads[seat]);
}

static pthread_barrier_t barrier;

static void alternate(bool is_first)
{
    for (int round = 0; round < 3000; round++) {
        if (round % 2 == is_first)
            is_first ? forwards() : backwards();
        pthread_barrier_wait(&barrier);
    }
}

static void alternate_first(void) { alternate(true); }
static void alternate_second(void) { alternate(false); }

CORRECT(kept_apart_by_barriers)
{
    pthread_barrier_init(&barrier, NULL, 2);
    together(alternate_first, alternate_second);
}

static sem_t posted;

static void forwards_and_post(void)
{
    if (!fixed)
        sem_post(&posted);
    forwards();
    if (fixed)
        sem_post(&posted);
}

static void wait_and_backwards(void)
{
    sem_wait(&posted);
    backwards();
}

BUG(posted_too_early, "lock-order", "left")
{
    sem_init(&posted, 0, 0);
    in_turn(forwards_and_post, wait_and_backwards);
}

static int flag;

static void forwards_and_publish(void)
{
    forwards();
    fixed ? __atomic_store_n(&flag, 1, __ATOMIC_RELEASE) : __atomic_store_n(&flag, 1, __ATOMIC_RELAXED);
}

static void see_and_backwards(void)
{
    // The lock has told the thread all that the flag will, but by luck.
    touch(&left);
    CHECK(__atomic_load_n(&flag, __ATOMIC_ACQUIRE));
    backwards();
}

BUG(kept_apart_by_a_flag, "lock-order", "left") { in_turn(forwards_and_publish, see_and_backwards); }

static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static bool is_ready, signals_inside;

static void forwards_and_signal(void)
{
    forwards();
    pthread_mutex_lock(&gate);
    is_ready = true;
    if (signals_inside)
        pthread_cond_signal(&changed);
    pthread_mutex_unlock(&gate);
    if (!signals_inside)
        pthread_cond_signal(&changed);
}

static void await_and_backwards(void)
{
    pthread_mutex_lock(&gate);
    while (!is_ready)
        pthread_cond_wait(&changed, &gate);
    if (signals_inside)
        backwards();
    pthread_mutex_unlock(&gate);
    backwards();
}

CORRECT(a_signal_that_nobody_waited_for) { in_turn(forwards_and_signal, await_and_backwards); }

CORRECT(a_signal_under_its_mutex)
{
    signals_inside = true;
    in_turn(forwards_and_signal, await_and_backwards);
}

// As a pool does that signals only idle workers, or whose worker is quicker than the signal.
static void signal_once_then_only_tell(void)
{
    touch(&gate);
    pthread_cond_signal(&changed);
    forwards();
    pthread_mutex_lock(&gate);
    is_ready = true;
    pthread_mutex_unlock(&gate);
}

CORRECT(a_signaller_that_does_not_signal_this_time) { in_turn(signal_once_then_only_tell, await_and_backwards); }

static void signal_inside_right(void)
{
    pthread_mutex_lock(&right); // HERE
    pthread_mutex_lock(&left); // HERE
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&left);
    pthread_mutex_unlock(&right);
}

BUG(a_cycle_through_the_signalled_mutex, "lock-order", "left") { unless_joined(signal_inside_right, forwards); }

static void wait_while_holding_right(void)
{
    struct timespec past = {0};
    pthread_mutex_lock(&left);
    CHECK(!pthread_mutex_trylock(&right)); // HERE
    if (!fixed)
        pthread_cond_timedwait(&changed, &left, &past); // HERE
    pthread_mutex_unlock(&right);
    pthread_mutex_unlock(&left);
}

BUG(a_wait_takes_its_mutex_again, "lock-order", "left") { in_turn(forwards, wait_while_holding_right); }

static void forwards_again_later(void)
{
    for (int round = 0; round < 2; round++) {
        await(2 * round);
        if (round == 0 || !fixed)
            forwards();
        reach(2 * round + 1);
    }
}

static void touch_left_and_post(void)
{
    await(1);
    touch(&left);
    sem_post(&posted);
}

BUG(an_old_order_repeated_at_a_worse_time, "lock-order", "left")
{
    sem_init(&posted, 0, 0);
    pthread_t repeater = start(forwards_again_later), messenger = start(touch_left_and_post);
    wait_and_backwards();
    reach(2);
    join(repeater);
    join(messenger);
}

static Mutex *place;

static void use_pair(bool is_reversed)
{
    if (fixed)
        place[0] = place[1] = (Mutex)PTHREAD_MUTEX_INITIALIZER;
    nest(&place[is_reversed], &place[!is_reversed]);
}

// An arena hands the same bytes out again, under a lock that is not held while they are used.
static void use_and_give_back(void)
{
    use_pair(false);
    touch(&gate);
}

static void take_and_use(void)
{
    touch(&gate);
    use_pair(true);
}

BUG(the_same_addresses_unless_set_up_again, "lock-order", "")
{
    Mutex on_stack[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
    place = on_stack;
    in_turn(use_and_give_back, take_and_use);
}

enum { MANY = 100000 };
static Mutex *many;

static void hold_all(void)
{
    for (int i = 0; i < MANY; i++)
        pthread_mutex_lock(&many[i]); // HERE
    for (int i = 0; i < MANY; i++)
        pthread_mutex_unlock(&many[i]);
}

static void first_inside_third(void) { fixed ? hold_all() : nest(&many[2], &many[0]); }

BUG(a_hundred_thousand_held, "lock-order", "")
{
    many = calloc(MANY, sizeof *many);
    in_turn(hold_all, first_inside_third);
}

static void nest_at_random(Mutex *own_gate, int count)
{
    unsigned seed = gettid();
    for (int round = 0; round < 200000; round++) {
        int outer = rand_r(&seed) % count, inner = (outer + 1 + rand_r(&seed) % (count - 1)) % count;
        pthread_mutex_lock(own_gate);
        nest(&many[outer], &many[inner]);
        pthread_mutex_unlock(own_gate);
    }
}

static void at_random_behind_gate(void) { nest_at_random(&gate, 500); }
static void at_random_behind_a_gate(void) { nest_at_random(fixed ? &gate : &other, 500); }

BUG(all_orders_of_many_locks, "lock-order", "")
{
    many = calloc(MANY, sizeof *many);
    in_turn(at_random_behind_gate, at_random_behind_a_gate);
}

static void through_short_lived_locks(void)
{
    for (int round = 0; round < 1000000; round++) {
        Mutex *own = calloc(1, sizeof *own);
        pthread_mutex_lock(&left); // HERE
        nest(own, &right);
        pthread_mutex_unlock(&left);
        free(own);
    }
    touch(&left);
    expect_peak_below(60);
}

static void backwards_and_vanish(void)
{
    backwards_unless_fixed();
    // The watchdog has no time to look, and the exit handlers do not run.
    _exit(0);
}

BUG(a_million_locks_come_and_go, "lock-order", "left") { in_turn(through_short_lived_locks, backwards_and_vanish); }

static void stay(void)
{
    forwards();
    reach(1);
    await(2);
}

CORRECT(a_child_comes_after_its_parents_threads)
{
    pthread_t thread = start(stay);
    await(1);
    pid_t child = fork();
    if (child == 0) {
        backwards();
        exit(0);
    }
    expect_exit(child, 0);
    reach(2);
    join(thread);
}

static int first_id;

static void forwards_and_be_gone(void)
{
    forwards();
    __atomic_store_n(&first_id, gettid(), __ATOMIC_RELAXED);
    reach(1);
}

BUG(after_a_detached_thread_is_gone, "lock-order", "left")
{
    pthread_detach(start(forwards_and_be_gone));
    await(1);
    while (!tgkill(getpid(), __atomic_load_n(&first_id, __ATOMIC_RELAXED), 0))
        sched_yield();
    touch(&left);
    join(start(backwards_unless_fixed));
}
