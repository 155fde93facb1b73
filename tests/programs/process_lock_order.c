// Orders of locks in shared memory that could deadlock, and those that only look so.
#include "processes.h"
#include <semaphore.h>

typedef pthread_mutex_t Mutex;
enum { RING = 7, DEEP = 500, MANY = 3000, LOCKS_FILE = 100 };

static struct locks {
    Mutex left, right, gate, other, many[MANY];
    pthread_rwlock_t table;
    pthread_spinlock_t spin;
    pthread_barrier_t barrier;
    sem_t turn;
} *locks;

Mutex own_first = PTHREAD_MUTEX_INITIALIZER, own_second = PTHREAD_MUTEX_INITIALIZER;
Mutex own_gate = PTHREAD_MUTEX_INITIALIZER;

static void map_locks(void) { locks = map_file(LOCKS_FILE, sizeof *locks, 0); }

OPAQUE static void set_up(void)
{
    pthread_rwlockattr_t for_table;
    pthread_barrierattr_t for_barrier;
    put_up_board();
    CHECK(dup2(new_file(sizeof *locks), LOCKS_FILE) == LOCKS_FILE);
    map_locks();
    Mutex *named[] = {&locks->left, &locks->right, &locks->gate, &locks->other};
    for (int i = 0; i < 4 + MANY; i++)
        init_shared_mutex(i < 4 ? named[i] : &locks->many[i - 4], false);
    pthread_rwlockattr_init(&for_table);
    pthread_rwlockattr_setpshared(&for_table, PTHREAD_PROCESS_SHARED);
    pthread_barrierattr_init(&for_barrier);
    pthread_barrierattr_setpshared(&for_barrier, PTHREAD_PROCESS_SHARED);
    CHECK(!pthread_rwlock_init(&locks->table, &for_table));
    CHECK(!pthread_barrier_init(&locks->barrier, &for_barrier, 2));
    CHECK(!pthread_spin_init(&locks->spin, PTHREAD_PROCESS_SHARED) && !sem_init(&locks->turn, 1, 0));
}

OPAQUE static void nest(Mutex *outer, Mutex *inner)
{
    pthread_mutex_lock(outer); // HERE
    pthread_mutex_lock(inner); // HERE
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
}

OPAQUE static void behind(Mutex *gate, Task *task)
{
    pthread_mutex_lock(gate);
    task();
    pthread_mutex_unlock(gate);
}

static void forwards(void) { nest(&locks->left, &locks->right); }
static void backwards(void) { nest(&locks->right, &locks->left); }
static void backwards_unless_fixed(void) { fixed ? forwards() : backwards(); }

OPAQUE static void apart(Task *first, Task *second)
{
    set_up();
    child_then_parent(first, second);
}

// direct
// report: /certainty = "predicted"
// report: /events/0/action = "hold"
// report: /events/1/action = "lock"
BUG(two_mutexes, "lock-order", "") { apart(forwards, backwards_unless_fixed); }

// options: --detect fasttrack
CORRECT(not_asked_for) { apart(forwards, backwards); }

BUG(threads_of_one_process, "lock-order", "")
{
    set_up();
    unless_joined(forwards, backwards);
}

static void forwards_at_another_address(void)
{
    map_locks();
    forwards();
}

BUG(at_different_addresses, "lock-order", "")
{
    apart(forwards_at_another_address, backwards_unless_fixed);
}

static void forwards_in_another_object(void)
{
    set_up();
    forwards();
}

CORRECT(in_different_objects) { apart(forwards_in_another_object, backwards); }

BUG(kept_apart_by_wait, "lock-order", "")
{
    set_up();
    unless_reaped(forwards, backwards);
}

static void touch_left(void) { behind(&locks->left, (Task *)(void *)sched_yield); }

static void reap_bystander_and_backwards(void)
{
    reap(start_child(touch_left));
    backwards();
}

// A limit: the cycle could close.
CORRECT(a_wait_passes_luck_on) { apart(forwards, reap_bystander_and_backwards); }

CORRECT(kept_apart_by_fork)
{
    set_up();
    backwards();
    child_then_parent(forwards, forwards);
}

static void forwards_and_post(void)
{
    if (fixed)
        forwards();
    sem_post(&locks->turn);
    if (!fixed)
        forwards();
}

static void wait_and_backwards(void)
{
    sem_wait(&locks->turn);
    backwards();
}

BUG(kept_apart_by_a_semaphore, "lock-order", "") { apart(forwards_and_post, wait_and_backwards); }

static void forwards_and_arrive(void)
{
    forwards();
    reach_step(1);
    pthread_barrier_wait(&locks->barrier);
}

static void arrive_and_backwards(void)
{
    if (!fixed)
        backwards();
    pthread_barrier_wait(&locks->barrier);
    backwards();
}

BUG(kept_apart_by_a_barrier, "lock-order", "") { apart(forwards_and_arrive, arrive_and_backwards); }

static void forwards_behind_gate(void) { behind(&locks->gate, forwards); }
static void backwards_behind_gate(void) { behind(fixed ? &locks->gate : &locks->other, backwards); }

BUG(different_gates, "lock-order", "") { apart(forwards_behind_gate, backwards_behind_gate); }

static void forwards_behind_own_gate(void) { behind(&own_gate, forwards); }
static void backwards_behind_own_gate(void) { behind(&own_gate, backwards); }

BUG(a_private_gate_is_for_threads_only, "lock-order", "")
{
    set_up();
    forwards_behind_own_gate();
    (fixed ? in_turn : child_then_parent)(forwards_behind_own_gate, backwards_behind_own_gate);
}

static void read_then_spin(void)
{
    pthread_rwlock_rdlock(&locks->table); // HERE
    pthread_spin_lock(&locks->spin); // HERE
    pthread_spin_unlock(&locks->spin);
    pthread_rwlock_unlock(&locks->table);
}

static void spin_then_write(void)
{
    pthread_spin_lock(&locks->spin); // HERE
    (fixed ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&locks->table); // HERE
    pthread_rwlock_unlock(&locks->table);
    pthread_spin_unlock(&locks->spin);
}

BUG(a_spinlock_and_a_reader_writer_lock, "lock-order", "") { apart(read_then_spin, spin_then_write); }

static void reap_all(void)
{
    for (int status; wait(&status) > 0;)
        CHECK(status == 0);
}

// report: /events/13/action = "lock"
BUG(a_ring_of_processes, "lock-order", "")
{
    set_up();
    for (int i = 0; i < RING - fixed; i++) {
        if (!fork())
            nest(&locks->many[i], &locks->many[(i + 1) % RING]), reach_step(i + 1), _exit(0);
        await_step(i + 1);
    }
    reap_all();
}

static void backwards_after_setting_up(void)
{
    if (fixed) {
        // A lock orders this after the other's use, but not firmly.
        behind(&locks->gate, (Task *)(void *)sched_yield);
        init_shared_mutex(&locks->left, false);
    }
    backwards();
}

BUG(a_lock_that_is_set_up_anew, "lock-order", "")
{
    apart(forwards_behind_gate, backwards_after_setting_up);
}

static void forwards_and_die(void)
{
    forwards();
    reach_step(1);
    raise(SIGKILL);
}

static void forwards_and_execute(void)
{
    forwards();
    reach_step(1);
    execlp("true", "true", NULL);
}

OPAQUE static void after_the_end_of(Task *task)
{
    set_up();
    pid_t child = start_child(task);
    await_step(1);
    // Unlike a wait, this orders nothing.
    char path[64], program[PAGE];
    snprintf(path, sizeof path, "/proc/%d/exe", child);
    while (readlink(path, program, sizeof program) > 0)
        sched_yield();
    backwards_unless_fixed();
    CHECK(waitpid(child, NULL, 0) == child);
}

BUG(after_a_kill, "lock-order", "") { after_the_end_of(forwards_and_die); }

BUG(after_an_exec, "lock-order", "") { after_the_end_of(forwards_and_execute); }

CORRECT(as_another_program)
{
    if (getenv("IS_STARTED")) {
        map_locks();
        forwards();
        __atomic_store_n((int *)&locks->many[0], 1, __ATOMIC_RELAXED);
    }
}

BUG(in_another_program, "lock-order", "")
{
    set_up();
    pid_t child = fork();
    if (!child)
        execle("./program", "program", "as_another_program", NULL, (char *[]){"IS_STARTED=1", NULL});
    while (!__atomic_load_n((int *)&locks->many[0], __ATOMIC_RELAXED))
        sched_yield();
    backwards_unless_fixed();
    reap(child);
}

static void shared_then_own(void) { nest(&locks->left, &own_first); }
static void own_then_shared(void) { nest(&own_first, &locks->left); }

BUG(the_copy_of_a_private_lock_is_another, "lock-order", "")
{
    set_up();
    shared_then_own();
    (fixed ? child_then_parent : in_turn)(shared_then_own, own_then_shared);
}

static void between_own(void) { fixed ? nest(&own_second, &own_first) : nest(&own_first, &own_second); }
static void second_then_shared(void) { nest(&own_second, &locks->right); }

static Task *tasks[3];
static int next_task;

static void run_next_task(void)
{
    int task = __atomic_load_n(&next_task, __ATOMIC_RELAXED);
    tasks[task]();
    __atomic_store_n(&next_task, task + 1, __ATOMIC_RELAXED);
}

static void run_tasks_and_die(void)
{
    for (int task = 0; task < 3; task++) {
        pthread_detach(start(run_next_task));
        while (__atomic_load_n(&next_task, __ATOMIC_RELAXED) == task)
            sched_yield();
    }
    reach_step(1);
    raise(SIGKILL);
}

// report: /events/7/action = "lock"
BUG(through_private_orders_that_came_first, "lock-order", "")
{
    tasks[0] = between_own, tasks[1] = second_then_shared, tasks[2] = shared_then_own;
    after_the_end_of(run_tasks_and_die);
}

// report: /events/7/action = "lock"
BUG(through_private_orders_that_came_last, "lock-order", "")
{
    tasks[0] = shared_then_own, tasks[1] = second_then_shared, tasks[2] = between_own;
    after_the_end_of(run_tasks_and_die);
}

static void own_forwards(void) { nest(&own_first, &own_second); }
static void own_backwards(void) { fixed ? own_forwards() : nest(&own_second, &own_first); }
static void own_forwards_under_shared(void) { behind(&locks->gate, own_forwards); }

BUG(private_locks_under_a_shared_one, "lock-order", "own_")
{
    set_up();
    in_turn(own_forwards_under_shared, own_backwards);
}

static void take_all_then_right(void)
{
    pthread_mutex_lock(&locks->left); // HERE
    for (int i = 0; i < DEEP; i++)
        pthread_mutex_lock(&locks->many[i]);
    pthread_mutex_lock(&locks->right); // HERE
    pthread_mutex_unlock(&locks->right);
    for (int i = 0; i < DEEP; i++)
        pthread_mutex_unlock(&locks->many[i]);
    pthread_mutex_unlock(&locks->left);
}

BUG(hundreds_held, "lock-order", "") { apart(take_all_then_right, backwards_unless_fixed); }

static void nest_many_pairs(void)
{
    for (int step = 1; step < 20; step++)
        for (int i = 0; i + step < MANY; i++)
            nest(&locks->many[i + step], &locks->many[i]);
}

static void many_pairs_then_forwards(void)
{
    nest_many_pairs();
    forwards_and_die();
}

static void many_pairs_then_backwards(void)
{
    await_step(1);
    nest_many_pairs();
    backwards_unless_fixed();
    raise(SIGKILL);
}

BUG(found_by_the_last_process_to_end, "lock-order", "")
{
    set_up();
    nest(&locks->gate, &locks->other);
    pid_t first = start_child(many_pairs_then_forwards), second = start_child(many_pairs_then_backwards);
    CHECK(waitpid(second, NULL, 0) == second && waitpid(first, NULL, 0) == first);
}

static Mutex *on_heap;
static void shared_then_heap(void) { nest(&locks->left, on_heap); }
static void heap_then_shared(void) { nest(on_heap, &locks->right); }

static void through_own_heap(void)
{
    on_heap = calloc(1, sizeof *on_heap);
    in_turn(shared_then_heap, heap_then_shared);
}

// report: /events/5/action = "lock"
BUG(through_the_heap_of_another_process, "lock-order", "") { apart(through_own_heap, backwards_unless_fixed); }

// Each round has new locks, which get the ids of old ones and are taken the other way round.
static void use_new_locks(void)
{
    for (int round = 0; round < 12; round++) {
        for (int i = 0; i < MANY; i += 2) {
            Mutex *pair = &locks->many[i], own = PTHREAD_MUTEX_INITIALIZER;
            init_shared_mutex(&pair[0], false), init_shared_mutex(&pair[1], false);
            nest(&pair[round % 2], &pair[1 - round % 2]);
            round % 2 ? nest(&own, &pair[0]) : nest(&pair[1], &own);
            pthread_mutex_destroy(&own);
        }
    }
}

static void forwards_and_new_locks(void)
{
    forwards();
    behind(&locks->gate, use_new_locks);
}

static void new_locks_and_backwards(void)
{
    behind(&locks->gate, (Task *)(void *)sched_yield);
    behind(&locks->other, use_new_locks);
    backwards_unless_fixed();
}

BUG(an_order_outlasts_many_locks, "lock-order", "")
{
    apart(forwards_and_new_locks, new_locks_and_backwards);
}

static void both_ways_behind_gate(void)
{
    behind(&locks->gate, forwards_behind_own_gate);
    behind(&locks->gate, backwards);
}

// report: /count = 1
BUG(reported_once_among_many_children, "lock-order", "")
{
    set_up();
    // Each is then unknown to the next.
    signal(SIGCHLD, SIG_IGN);
    for (int i = 0; i < 200; i++) {
        if (!fork()) {
            both_ways_behind_gate();
            if (!fixed)
                i % 2 ? nest(&locks->many[0], &locks->many[1]) : nest(&locks->many[1], &locks->many[0]);
            reach_step(i + 1), _exit(0);
        }
        await_step(i + 1);
    }
    reap_all();
}

static void nest_without_end(void)
{
    unsigned seed = __atomic_load_n(&board->step, __ATOMIC_RELAXED);
    locks = map_shared(sizeof *locks);
    for (int i = 0; i < 64; i++)
        init_shared_mutex(&locks->many[i], false);
    reach_step(seed + 1);
    for (;;) {
        Mutex *pair = &locks->many[rand_r(&seed) % 63];
        init_shared_mutex(&pair[0], false);
        rand_r(&seed) % 2 ? nest(&pair[0], &pair[1]) : nest(&pair[1], &pair[0]);
    }
}

// The workers spend their time on the log of orders, so that is where they die.
BUG(an_order_outlasts_many_kills, "lock-order", "")
{
    set_up();
    pid_t first = start_child(forwards_and_die);
    await_step(1);
    unsigned seed = 1;
    for (int step = 2; step < 100; step++) {
        pid_t worker = start_child(nest_without_end);
        await_step(step);
        usleep(rand_r(&seed) % 5000);
        kill_and_reap(worker);
    }
    backwards_unless_fixed();
    CHECK(waitpid(first, NULL, 0) == first);
}
