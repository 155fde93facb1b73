// Workers use shared memory correctly, while their parent kills and replaces them at seeded moments.
// With a second argument, races are planted before, across and after the kills.
//
//     kills SEED [racy]
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (dprintf(2, "check failed at line %d: %s\n", __LINE__, #condition), abort()))
#define OPAQUE __attribute__((noinline))
// Relaxed atomics are no synchronisation.
#define PEEK(place) __atomic_load_n(&(place), __ATOMIC_RELAXED)
#define COUNT(place) __atomic_fetch_add(&(place), 1, __ATOMIC_RELAXED)

enum { KILLS = 300, SEATS = 4, MOST_THREADS = 3, ROLES = 7, ACCOUNTS = 4, CELLS = 1 << 20 };
enum { PAGE = 4096, WORDS = PAGE / sizeof(long) };

struct account {
    pthread_mutex_t lock;
    long balance;
    char notes[24];
};

static struct shared {
    // Each belongs to one thread of a seat, and passes to its successor through `waitpid` and `fork`.
    long desks[SEATS][MOST_THREADS][WORDS];
    // Written before the first worker starts.
    long rates[WORDS];
    struct account accounts[ACCOUNTS];

    // Each cell is written once. `latest` publishes one.
    long bulletins[CELLS], bulletins_begun, latest;
    // A letter is written under the lock, and then posted. A kill may lose a post or a wait, but there
    // are never fewer letters than posts.
    long letters[CELLS], letters_written, letters_read;
    pthread_mutex_t letter_lock;
    sem_t posted;

    long steps_of_seat[SEATS], steps_of_role[ROLES], inherited_locks, must_stop, planted, are_kills_over;
    long before_kills, across_kills;
} *shared;

static int shared_file;

struct worker {
    int seat, thread;
    unsigned random;
};

static void *map_shared(size_t size, int file, off_t offset)
{
    int flags = MAP_SHARED | (file < 0 ? MAP_ANONYMOUS : 0);
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, file, offset);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static void lock(pthread_mutex_t *mutex)
{
    int error = pthread_mutex_lock(mutex);
    if (error == EOWNERDEAD) {
        COUNT(shared->inherited_locks);
        error = pthread_mutex_consistent(mutex);
    }
    CHECK(!error);
}

static void unlock(pthread_mutex_t *mutex) { CHECK(!pthread_mutex_unlock(mutex)); }

static void transfer(struct worker *worker)
{
    int first = rand_r(&worker->random) % (ACCOUNTS - 1);
    struct account *from = &shared->accounts[first];
    struct account *to = from + 1 + rand_r(&worker->random) % (ACCOUNTS - 1 - first);
    lock(&from->lock);
    from->balance--;
    lock(&to->lock);
    to->balance++;
    to->notes[rand_r(&worker->random) % sizeof to->notes]++;
    unlock(&from->lock);
    unlock(&to->lock);
}

static void trade_bulletins(struct worker *worker)
{
    long seen = __atomic_load_n(&shared->latest, __ATOMIC_ACQUIRE);
    CHECK(shared->bulletins[seen] == seen);
    long own = COUNT(shared->bulletins_begun) + 1;
    if (own < CELLS) {
        shared->bulletins[own] = own;
        if (own % 2)
            __atomic_store_n(&shared->latest, own, __ATOMIC_RELEASE);
        else
            __atomic_exchange_n(&shared->latest, own, __ATOMIC_ACQ_REL);
    }
}

static void write_letter(struct worker *worker)
{
    lock(&shared->letter_lock);
    long next = shared->letters_written;
    if (next < CELLS) {
        shared->letters[next] = 1;
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
        shared->letters_written = next + 1;
    }
    unlock(&shared->letter_lock);
    CHECK(next == CELLS || !sem_post(&shared->posted));
}

static void read_letter(struct worker *worker)
{
    if (sem_trywait(&shared->posted))
        return (void)sched_yield();
    CHECK(shared->letters[__atomic_fetch_add(&shared->letters_read, 1, __ATOMIC_ACQ_REL)] == 1);
}

// Readers that never synchronise with each other, in a new epoch each time.
static void read_rates(struct worker *worker)
{
    static long releases[MOST_THREADS];
    for (int index = rand_r(&worker->random) % 8; index < WORDS; index += 8)
        CHECK(shared->rates[index] == index);
    __atomic_fetch_add(&releases[worker->thread], 1, __ATOMIC_RELEASE);
}

static void map_own_desk(struct worker *worker)
{
    off_t offset = (char *)shared->desks[worker->seat][worker->thread] - (char *)shared;
    long *desk = map_shared(PAGE, shared_file, offset), *scratch = map_shared(PAGE, -1, 0);
    *scratch = desk[rand_r(&worker->random) % WORDS]++;
    CHECK(!munmap(desk, PAGE) && !munmap(scratch, PAGE));
}

// The child may outlive the worker, so it keeps away from the desk.
static void delegate(struct worker *worker)
{
    struct { sem_t done; long result; } *errand = map_shared(PAGE, -1, 0);
    CHECK(!sem_init(&errand->done, 1, 0));
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        transfer(worker);
        errand->result = 1;
        _exit(sem_post(&errand->done));
    }
    CHECK(!sem_wait(&errand->done) && errand->result == 1);
    // No status is checked: a signal to the group may reach the child first.
    CHECK(waitpid(child, NULL, 0) == child && !munmap(errand, PAGE));
}

// A thread keeps to one role, so that the order which one gives cannot hide a lack in another.
static void (*const roles[ROLES])(struct worker *) = {
    transfer, trade_bulletins, write_letter, read_letter, read_rates, map_own_desk, delegate,
};

static void *work(void *argument)
{
    struct worker *worker = argument;
    int role = rand_r(&worker->random) % (2 * ROLES);
    // Half of all threads contend for the accounts.
    role = role < ROLES ? role : 0;
    do {
        roles[role](worker);
        shared->desks[worker->seat][worker->thread][rand_r(&worker->random) % WORDS]++;
        COUNT(shared->steps_of_role[role]);
        // Lets the parent in, where there are fewer cores than threads.
        if (COUNT(shared->steps_of_seat[worker->seat]) % 64 == 0)
            sched_yield();
    } while (!PEEK(shared->must_stop));
    return NULL;
}

static pid_t hire(int seat, unsigned seed)
{
    pid_t parent = getpid(), child = fork();
    CHECK(child >= 0);
    setpgid(child, child);
    if (child)
        return child;
    CHECK(!prctl(PR_SET_PDEATHSIG, SIGKILL) && getppid() == parent);
    struct worker workers[MOST_THREADS];
    pthread_t threads[MOST_THREADS];
    int count = 1 + rand_r(&seed) % MOST_THREADS;
    for (int thread = 0; thread < count; thread++)
        workers[thread] = (struct worker){seat, thread, rand_r(&seed)};
    for (int thread = 1; thread < count; thread++)
        CHECK(!pthread_create(&threads[thread], NULL, work, &workers[thread]));
    work(&workers[0]);
    for (int thread = 1; thread < count; thread++)
        CHECK(!pthread_join(threads[thread], NULL));
    exit(0);
}

// A waiter that is killed just as it is woken takes the wake-up with it, with or without unrace.
static void wake_waiters(void)
{
    for (int index = 0; index < ACCOUNTS; index++)
        syscall(SYS_futex, &shared->accounts[index].lock, FUTEX_WAKE, INT_MAX);
    syscall(SYS_futex, &shared->letter_lock, FUTEX_WAKE, INT_MAX);
}

// Waits for a worker and for the orphans that it leaves, and returns the worker's status.
static int bury(pid_t worker)
{
    int status, result = -1;
    for (pid_t ended; (ended = waitpid(-worker, &status, WNOHANG)) >= 0; wake_waiters()) {
        if (ended == worker)
            result = status;
        else if (ended)
            CHECK(status == 0 || status == SIGKILL);
        else
            usleep(100);
    }
    return result;
}

static void kill_and_replace(unsigned seed)
{
    pid_t workers[SEATS];
    for (int seat = 0; seat < SEATS; seat++)
        workers[seat] = hire(seat, rand_r(&seed));
    for (int kills = 0; kills < KILLS;) {
        // When several die in quick succession, one may be picking up after another.
        int first = rand_r(&seed) % SEATS, count = 1 + rand_r(&seed) % (SEATS - 1);
        count = count < KILLS - kills ? count : KILLS - kills;
        // Most are let get to work first. The others may die while they start.
        long steps = PEEK(shared->steps_of_seat[first]) + rand_r(&seed) % 4;
        while (PEEK(shared->steps_of_seat[first]) < steps)
            usleep(100), wake_waiters();
        for (int index = 0; index < count; index++, kills++) {
            pid_t victim = workers[(first + index) % SEATS];
            usleep(rand_r(&seed) % (index ? 500 : 4000));
            CHECK(!kill(rand_r(&seed) % 2 ? victim : -victim, SIGKILL));
        }
        for (int index = 0; index < count; index++) {
            int seat = (first + index) % SEATS;
            CHECK(bury(workers[seat]) == SIGKILL);
            workers[seat] = hire(seat, rand_r(&seed));
        }
    }
    COUNT(shared->must_stop);
    for (int seat = 0; seat < SEATS; seat++)
        CHECK(bury(workers[seat]) == 0);
}

// Has a child write and die. Only the `wait` for it, which comes last of all, orders that.
static void plant(void (*write)(void))
{
    long planted = PEEK(shared->planted);
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        write();
        COUNT(shared->planted);
        raise(SIGKILL);
    }
    while (PEEK(shared->planted) == planted)
        sched_yield();
}

OPAQUE static void write_before_kills(void) { shared->before_kills++; }
OPAQUE static void write_across_kills(void) { shared->across_kills++; }
OPAQUE static void write_after_kills(void) { shared->accounts[0].balance++; }

// A thread that picks up after a killed one may be put after all that has happened, so the race
// across the kills is left to a process that has no part in them.
static void stand_by(void)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (child)
        return;
    CHECK(!prctl(PR_SET_PDEATHSIG, SIGKILL));
    while (!PEEK(shared->are_kills_over))
        usleep(10000);
    write_across_kills();
    exit(0);
}

static void init_robust(pthread_mutex_t *mutex)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    CHECK(!pthread_mutex_init(mutex, &attributes));
}

int main(int count, char **arguments)
{
    CHECK(count > 1 && !prctl(PR_SET_CHILD_SUBREAPER, 1));
    bool is_racy = count > 2;
    shared_file = memfd_create("kills", 0);
    CHECK(!ftruncate(shared_file, sizeof *shared));
    shared = map_shared(sizeof *shared, shared_file, 0);
    for (int index = 0; index < WORDS; index++)
        shared->rates[index] = index;
    for (int index = 0; index < ACCOUNTS; index++)
        init_robust(&shared->accounts[index].lock);
    init_robust(&shared->letter_lock);
    CHECK(!sem_init(&shared->posted, 1, 0));

    plant(write_before_kills), plant(write_across_kills);
    if (is_racy)
        write_before_kills(), stand_by();
    kill_and_replace(atoi(arguments[1]));
    plant(write_after_kills);
    if (is_racy)
        write_after_kills();
    COUNT(shared->are_kills_over);
    while (wait(NULL) > 0)
        continue;
    write_before_kills(), write_across_kills(), write_after_kills();

    for (int role = 0; role < ROLES; role++)
        CHECK(shared->steps_of_role[role] > 0);
    CHECK(shared->inherited_locks > 0 && shared->letters_read > 0);
    printf("%d kills, %ld locks inherited\n", KILLS, shared->inherited_locks);
    return 0;
}
