// Uses of locks that are wrong in any schedule.
#include "support.h"
#include <sanitizer/tsan_interface.h>
#include <sys/mman.h>

void __tsan_check_no_mutexes_held(void);

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, other = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t *chosen_mutex = &lock;

OPAQUE static void take(void)
{
    CHECK(!pthread_mutex_lock(chosen_mutex)); // HERE
}

OPAQUE static void give_back(void)
{
    pthread_mutex_unlock(chosen_mutex); // HERE
}

static void take_and_give_back(void)
{
    take();
    give_back();
}

static void give_back_unless_fixed(void)
{
    if (!fixed)
        give_back();
}

// direct
// report: /message = "unlock of a lock that nobody holds"
BUG(unlocked_twice, "misuse", "lock")
{
    take_and_give_back();
    give_back_unless_fixed();
}

BUG(a_read_lock_unlocked_twice, "misuse", "table")
{
    pthread_rwlock_rdlock(&table);
    if (fixed)
        pthread_rwlock_rdlock(&table);
    pthread_rwlock_unlock(&table);
    pthread_rwlock_unlock(&table); // HERE
}

// The first thread must not also be blamed for ending with a lock, or for its next order.
static void take_and_pass_on(void)
{
    take();
    fixed ? give_back() : join(start(give_back));
    pthread_mutex_lock(&other);
    pthread_mutex_unlock(&other);
}

// report: /message = "unlock of a lock that another thread holds"
// report: /events/1/action = "hold"
BUG(unlocked_by_another_thread, "misuse", "lock") { join(start(take_and_pass_on)); }

BUG(a_checking_mutex_stays_with_its_holder, "misuse", "checking")
{
    chosen_mutex = &checking;
    take();
    join(start(give_back_unless_fixed));
    CHECK(!pthread_mutex_unlock(&checking));
}

BUG(an_inner_level_of_another_thread, "misuse", "recursive")
{
    chosen_mutex = &recursive;
    take();
    take();
    join(start(give_back_unless_fixed));
    CHECK(!pthread_mutex_unlock(&recursive) && !pthread_mutex_unlock(&recursive));
}

// report: /message = "destruction of a lock that is held"
BUG(destroyed_while_held, "misuse", "lock")
{
    take();
    if (!fixed)
        CHECK(pthread_mutex_destroy(&lock) == EBUSY); // HERE
    give_back();
    CHECK(!pthread_mutex_destroy(&lock));
}

static void free_own_mutex(void)
{
    chosen_mutex = calloc(1, sizeof *chosen_mutex);
    fixed ? take_and_give_back() : take();
    free(chosen_mutex); // HERE
}

// report: /message = "freeing of a lock that is held"
BUG(freed_while_held, "misuse", "") { join(start(free_own_mutex)); }

static void map_mutex(int sharing, int robustness)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, sharing);
    pthread_mutexattr_setrobust(&attributes, robustness);
    chosen_mutex = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_ANONYMOUS | MAP_SHARED, -1, 0);
    CHECK(!pthread_mutex_init(chosen_mutex, &attributes));
}

BUG(unmapped_while_held_unless_shared, "misuse", "")
{
    map_mutex(fixed ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE, PTHREAD_MUTEX_STALLED);
    take();
    munmap(chosen_mutex, 4096); // HERE
}

// report: /message = "wait on a condition without holding its mutex"
BUG(a_wait_without_the_mutex, "misuse", "checking")
{
    static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
    struct timespec past = {0};
    chosen_mutex = &checking;
    if (fixed)
        take();
    CHECK(pthread_cond_timedwait(&changed, &checking, &past) == (fixed ? ETIMEDOUT : EPERM)); // HERE
    if (fixed)
        give_back();
    __tsan_check_no_mutexes_held();
}

// report: /message = "a thread ends while it holds a lock"
BUG(held_at_the_end_unless_robust, "misuse", "")
{
    map_mutex(PTHREAD_PROCESS_PRIVATE, fixed ? PTHREAD_MUTEX_ROBUST : PTHREAD_MUTEX_STALLED);
    join(start(take));
    if (fixed) {
        CHECK(pthread_mutex_lock(chosen_mutex) == EOWNERDEAD);
        CHECK(!pthread_mutex_consistent(chosen_mutex));
        give_back();
    }
}

static void unlock_at_exit(void *unused) { give_back(); }

static void take_until_exit(void)
{
    static pthread_key_t key;
    CHECK(!pthread_key_create(&key, unlock_at_exit) && !pthread_setspecific(key, &key));
    take();
}

CORRECT(unlocked_by_a_destructor) { join(start(take_until_exit)); }

CORRECT(held_when_the_process_exits) { take(); }

BUG(held_against_an_assertion, "misuse", "lock")
{
    fixed ? take_and_give_back() : take();
    __tsan_check_no_mutexes_held(); // HERE
}

CORRECT(moved_by_realloc_while_held)
{
    chosen_mutex = calloc(1, sizeof *chosen_mutex);
    take();
    chosen_mutex = realloc(chosen_mutex, 1 << 20);
    give_back();
    __tsan_check_no_mutexes_held();
}

static void set_up_again(void) { pthread_mutex_init(&lock, NULL); }

static void use_in_child(void)
{
    pid_t child = fork();
    if (child == 0) {
        together(take_and_give_back, take_and_give_back);
        __tsan_check_no_mutexes_held();
        exit(0);
    }
    expect_exit(child, 0);
}

CORRECT(held_across_fork)
{
    pthread_atfork(take, give_back, give_back);
    use_in_child();
}

CORRECT(set_up_again_after_fork)
{
    pthread_atfork(take, give_back, set_up_again);
    use_in_child();
}

static void hold_for_a_while(void)
{
    take();
    reach(1);
    await(2);
    give_back();
}

CORRECT(a_child_frees_what_a_lost_thread_held)
{
    chosen_mutex = calloc(1, sizeof *chosen_mutex);
    pthread_t thread = start(hold_for_a_while);
    await(1);
    pid_t child = fork();
    if (child == 0) {
        pthread_mutex_destroy(chosen_mutex);
        if (fork() == 0)
            give_back();
        else
            wait(NULL);
        free(chosen_mutex);
        exit(0);
    }
    expect_exit(child, 0);
    reach(2);
    join(thread);
}

CORRECT(passed_between_fibers_of_one_thread)
{
    void *own = __tsan_get_current_fiber(), *fiber = __tsan_create_fiber(0);
    take();
    __tsan_switch_to_fiber(fiber, 0);
    give_back();
    __tsan_switch_to_fiber(own, 0);
    __tsan_check_no_mutexes_held();
}

// report: /message = "locking of a mutex that has been destroyed"
BUG(locked_after_its_destruction, "misuse", "lock")
{
    pthread_mutex_destroy(&lock);
    if (fixed)
        set_up_again();
    pthread_mutex_lock(&lock); // HERE
}

static void destroy_annotated_while_held(unsigned creation, unsigned destruction)
{
    static long own_kind[3], used;
    long *mutex = &own_kind[used++];
    __tsan_mutex_create(mutex, creation);
    __tsan_mutex_pre_lock(mutex, 0);
    __tsan_mutex_post_lock(mutex, 0, 0); // HERE
    __tsan_mutex_destroy(mutex, destruction); // HERE
    if (creation || destruction) {
        __tsan_mutex_pre_unlock(mutex, 0);
        __tsan_mutex_post_unlock(mutex, 0);
    }
}

BUG(an_annotated_lock_is_destroyed_unless_static, "misuse", "own_kind")
{
    destroy_annotated_while_held(__tsan_mutex_linker_init, 0);
    destroy_annotated_while_held(0, __tsan_mutex_not_static);
    destroy_annotated_while_held(0, fixed ? __tsan_mutex_linker_init : 0);
}

static void give_back_twice_slowly(void)
{
    give_back();
    reach(1);
    await(2);
    usleep(900000);
    give_back();
}

// Both unlocks are one finding, and the long wait for the second is no deadlock.
BUG(a_mutex_as_a_semaphore, "misuse", "lock")
{
    if (fixed)
        return;
    take();
    pthread_t thread = start(give_back_twice_slowly);
    await(1);
    take();
    reach(2);
    take();
    join(thread);
}

static void take_and_exit(void)
{
    fixed ? take_and_give_back() : take();
    pthread_exit(NULL); // HERE
}

// report: /events/0/stack/0/function = "pthread_exit"
BUG(held_at_an_early_exit, "misuse", "lock") { join(start(take_and_exit)); }
