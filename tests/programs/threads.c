// Threads start, end, are cancelled, meet at barriers and initialise things once.
#include "support.h"
#include <limits.h>
#include <semaphore.h>
#include <threads.h>

static void produce_and_exit(void)
{
    produce();
    pthread_exit(NULL);
}

CORRECT(every_form_of_join)
{
    struct timespec deadline = in_a_minute(CLOCK_REALTIME), steady = in_a_minute(CLOCK_MONOTONIC);
    join(start(produce_and_exit));
    CHECK(!pthread_timedjoin_np(start(produce), NULL, &deadline));
    CHECK(!pthread_clockjoin_np(start(produce), NULL, CLOCK_MONOTONIC, &steady));
    for (pthread_t thread = start(produce); pthread_tryjoin_np(thread, NULL);)
        sched_yield();
    consume();
}

static sem_t done;

static void produce_detached(void)
{
    produce();
    fixed ? (void)sem_post(&done) : reach(1);
}

RACE(detach_orders_nothing, "message")
{
    sem_init(&done, 0, 0);
    pthread_detach(start(produce_detached));
    fixed ? (void)sem_wait(&done) : await(1);
    consume();
}

static mtx_t c11_mutex;
static cnd_t c11_condition;
static once_flag c11_once = ONCE_FLAG_INIT;
static bool is_ready;

static int c11_worker(void *unused)
{
    fixed ? call_once(&c11_once, produce) : produce();
    reach(1);
    await(2);
    mtx_lock(&c11_mutex);
    is_ready = true;
    cnd_signal(&c11_condition);
    mtx_unlock(&c11_mutex);
    thrd_exit(-7);
}

RACE(c11_threads, "message")
{
    thrd_t thread;
    int result;
    mtx_init(&c11_mutex, mtx_plain);
    cnd_init(&c11_condition);
    CHECK(thrd_create(&thread, c11_worker, NULL) == thrd_success);
    await(1);
    fixed ? call_once(&c11_once, abort) : (void)0;
    consume();
    mtx_lock(&c11_mutex);
    reach(2);
    while (!is_ready)
        cnd_wait(&c11_condition, &c11_mutex);
    mtx_unlock(&c11_mutex);
    CHECK(thrd_join(thread, &result) == thrd_success && result == -7);
}

static pthread_once_t once = PTHREAD_ONCE_INIT;

static void initialise(void)
{
    pthread_once(&once, produce);
    fixed ? consume() : produce();
}

RACE(once_orders_only_its_routine, "message") { in_turn(initialise, initialise); }

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;

static void consume_and_unlock(void *unused)
{
    consume();
    pthread_mutex_unlock(&mutex);
}

static void wait_for_ever(void)
{
    pthread_mutex_lock(&mutex);
    pthread_cleanup_push(consume_and_unlock, NULL);
    reach(1);
    for (;;)
        pthread_cond_wait(&condition, &mutex);
    pthread_cleanup_pop(0);
}

// The handler has the mutex again, so it comes after what is done under it even after the cancel.
CORRECT(cancel_in_condition_wait)
{
    pthread_t waiter = start(wait_for_ever);
    await(1);
    pthread_mutex_lock(&mutex);
    pthread_cancel(waiter);
    produce();
    pthread_mutex_unlock(&mutex);
    void *result;
    CHECK(!pthread_join(waiter, &result) && result == PTHREAD_CANCELED);
}

static void consume_in_cleanup(void *unused)
{
    await(2);
    consume();
}

static void pause_for_ever(void)
{
    pthread_cleanup_push(consume_in_cleanup, NULL);
    reach(1);
    for (;;)
        pause();
    pthread_cleanup_pop(0);
}

RACE(cleanup_follows_only_the_cancel, "message")
{
    pthread_t sleeper = start(pause_for_ever);
    await(1);
    fixed ? produce() : (void)0;
    pthread_cancel(sleeper);
    fixed ? (void)0 : produce();
    reach(2);
    join(sleeper);
}

static long counter;

static void count_for_ever(void)
{
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
    for (;; produce())
        __atomic_fetch_add(&counter, 1, __ATOMIC_ACQ_REL);
}

CORRECT(asynchronous_cancel)
{
    for (int round = 0; round < 100; round++) {
        long before = __atomic_fetch_add(&counter, 0, __ATOMIC_ACQ_REL);
        pthread_t worker = start(count_for_ever);
        while (__atomic_load_n(&counter, __ATOMIC_RELAXED) == before)
            sched_yield();
        pthread_cancel(worker);
        join(worker);
        produce();
    }
}

static pthread_barrier_t barrier;

static void write_in_phases(void)
{
    for (int phase = 0; phase < 50; phase++) {
        produce();
        pthread_barrier_wait(&barrier);
        pthread_barrier_wait(&barrier);
    }
}

static void read_in_phases(void)
{
    for (int phase = 0; phase < 50; phase++) {
        pthread_barrier_wait(&barrier);
        fixed ? consume() : (void)0;
        pthread_barrier_wait(&barrier);
        fixed ? (void)0 : consume();
    }
}

RACE(barrier_orders_only_phases, "message")
{
    pthread_barrier_init(&barrier, NULL, 2);
    together(write_in_phases, read_in_phases);
}

enum { CROWD = 8 };
static int tickets;
static volatile int results[CROWD];

// Pairs follow each other so closely that one may arrive before the last has left.
static void meet_someone(void)
{
    int own = __atomic_fetch_add(&tickets, 1, __ATOMIC_RELAXED);
    await(own / 2 * 2);
    results[own] = 1;
    pthread_barrier_wait(&barrier);
    CHECK(results[own ^ 1]);
    if (own % 2)
        reach(own + 1);
}

CORRECT(barrier_with_more_threads_than_its_count)
{
    pthread_barrier_init(&barrier, NULL, 2);
    for (int round = 0; round < 50; round++) {
        pthread_t threads[CROWD];
        tickets = stage = 0;
        memset((void *)results, 0, sizeof results);
        for (int index = 0; index < CROWD; index++)
            threads[index] = start(meet_someone);
        for (int index = 0; index < CROWD; index++)
            join(threads[index]);
    }
}

static pthread_key_t key;

static void produce_in_last_round(void *rounds)
{
    produce();
    pthread_setspecific(key, (char *)rounds - 1);
}

static void set_key(void) { pthread_setspecific(key, (void *)PTHREAD_DESTRUCTOR_ITERATIONS); }

CORRECT(key_destructors_come_before_join)
{
    pthread_key_create(&key, produce_in_last_round);
    join(start(set_key));
    consume();
}

static void consume_on_exit(int status, void *unused) { consume(); }

static void register_handler(void)
{
    produce();
    on_exit(consume_on_exit, NULL);
    reach(1);
    pause();
}

CORRECT(exit_handler_follows_its_registration)
{
    start(register_handler);
    await(1);
}

CORRECT(last_thread_runs_exit_handlers)
{
    atexit(consume);
    pthread_detach(start(produce));
    pthread_exit(NULL);
}

static void *consume_on_small_stack(void *unused)
{
    await(1);
    consume();
    return NULL;
}

RACE(report_from_smallest_stack, "message")
{
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN);
    fixed ? produce() : (void)0;
    CHECK(!pthread_create(&thread, &attributes, consume_on_small_stack, NULL));
    fixed ? (void)0 : produce();
    reach(1);
    join(thread);
}
