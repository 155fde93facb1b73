// Memory orders, release sequences and fences.
// flags: -latomic
#include "support.h"
#include <stdatomic.h>

static atomic_int flag;

static void store_release(void)
{
    produce();
    atomic_store_explicit(&flag, 1, memory_order_release);
}

static void store_relaxed(void)
{
    produce();
    atomic_store_explicit(&flag, 1, memory_order_relaxed);
}

static void load_acquire(void)
{
    CHECK(atomic_load_explicit(&flag, memory_order_acquire));
    consume();
}

static void load_relaxed(void)
{
    CHECK(atomic_load_explicit(&flag, memory_order_relaxed));
    consume();
}

RACE(relaxed_store, "message") { in_turn(fixed ? store_release : store_relaxed, load_acquire); }
RACE(relaxed_load, "message") { in_turn(store_release, fixed ? load_acquire : load_relaxed); }

static void change_flag(void)
{
    if (fixed)
        atomic_fetch_add_explicit(&flag, 1, memory_order_relaxed);
    else
        atomic_store_explicit(&flag, 2, memory_order_relaxed);
}

static void change_then_load(void) { in_turn(change_flag, load_acquire); }

RACE(store_ends_release_sequence, "message") { in_turn(store_release, change_then_load); }

static void fail_to_exchange(void)
{
    int expected = 0;
    if (fixed)
        atomic_compare_exchange_strong_explicit(&flag, &expected, 2, memory_order_acquire, memory_order_acquire);
    else
        atomic_compare_exchange_strong_explicit(&flag, &expected, 2, memory_order_acquire, memory_order_relaxed);
    consume();
}

RACE(failed_exchange_has_its_own_order, "message") { in_turn(store_release, fail_to_exchange); }

static void fence_and_store(void)
{
    fixed ? produce() : (void)0;
    atomic_thread_fence(memory_order_release);
    fixed ? (void)0 : produce();
    atomic_store_explicit(&flag, 1, memory_order_relaxed);
}

RACE(write_after_release_fence, "message") { in_turn(fence_and_store, load_acquire); }

static void load_and_fence(void)
{
    if (!fixed)
        atomic_thread_fence(memory_order_acquire);
    CHECK(atomic_load_explicit(&flag, memory_order_relaxed));
    if (fixed)
        atomic_thread_fence(memory_order_acquire);
    consume();
}

RACE(acquire_fence_before_load, "message") { in_turn(store_release, load_and_fence); }

typedef struct {
    void *pointer;
    long version;
} Tagged;
static _Atomic Tagged head;

static void publish_wide(void)
{
    Tagged old = {0}, new = {&old, 1};
    produce();
    if (fixed)
        CHECK(atomic_compare_exchange_strong(&head, &old, new));
    else
        atomic_store_explicit(&head, new, memory_order_relaxed);
}

static void receive_wide(void)
{
    Tagged seen = atomic_load_explicit(&head, memory_order_acquire);
    CHECK(seen.version == 1);
    consume();
}

RACE(sixteen_bytes, "message") { in_turn(publish_wide, receive_wide); }

static void assign_wide(void)
{
    produce();
    head = (Tagged){NULL, 1};
}

static void copy_wide(void)
{
    Tagged seen = head;
    CHECK(seen.version == 1);
    consume();
}

CORRECT(sixteen_bytes_by_assignment) { in_turn(assign_wide, copy_wide); }

int mixed;

static void add_atomically(void)
{
    __atomic_fetch_add(&mixed, 1, __ATOMIC_RELAXED); // HERE
}

static void add_plainly(void)
{
    mixed++; // HERE
}

// report: /events/1/action = "atomic-write"
RACE(atomic_against_plain, "mixed") { in_turn(add_atomically, fixed ? add_atomically : add_plainly); }

static int old_style_lock;

static void count_under_old_style_lock(void)
{
    for (int round = 0; round < 20000; round++) {
        while (__sync_lock_test_and_set(&old_style_lock, 1))
            sched_yield();
        mixed++;
        __sync_lock_release(&old_style_lock);
    }
}

CORRECT(contended_home_made_lock)
{
    together(count_under_old_style_lock, count_under_old_style_lock);
    CHECK(mixed == 40000);
}
