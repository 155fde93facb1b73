// Plays a seeded script of accesses and synchronisation on a tree of processes and threads. The
// steps take turns by relaxed atomics. Prints the variables that race by plain vector clocks.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ACTORS = 24, VARIABLES = 12, OBJECTS = 3, STEPS = 400, STRIDE = 1500 };
enum kind { READ, WRITE, LOCK, UNLOCK, RELEASE, ACQUIRE, POST, TAKE, FORK, SPAWN, EXIT, KILL, REAP, KINDS };

static struct step {
    enum kind kind;
    int actor, object;
} script[STEPS];

// Spread over several pages, of which the inner ones have their shadow mapped twice.
struct stage {
    char variables[VARIABLES * STRIDE];
    pthread_mutex_t mutexes[OBJECTS];
    sem_t semaphores[OBJECTS];
    int atomics[OBJECTS], turn, process_ids[ACTORS];
};

typedef struct {
    int ticks[ACTORS];
} Clock;

static struct {
    Clock clock;
    int process, parent, held;
    bool has_ended, is_reaped;
} actors[ACTORS];
static int actor_count = 1, holders[OBJECTS], posted[OBJECTS], taken[OBJECTS];
static Clock mutexes[OBJECTS], atomics[OBJECTS], posts[OBJECTS][STEPS], clocks[STEPS];

static void join(Clock *to, const Clock *from)
{
    for (int actor = 0; actor < ACTORS; actor++)
        if (from->ticks[actor] > to->ticks[actor])
            to->ticks[actor] = from->ticks[actor];
}

static bool races(int index)
{
    const struct step *step = &script[index];
    for (int earlier = 0; earlier < index; earlier++) {
        const struct step *other = &script[earlier];
        if (other->kind <= WRITE && other->object == step->object && other->kind + step->kind > READ &&
            clocks[earlier].ticks[other->actor] > clocks[index].ticks[other->actor])
            return true;
    }
    return false;
}

static bool end_process(int process)
{
    for (int actor = 0; actor < actor_count; actor++)
        if (process == 0 || (actors[actor].process == process && actors[actor].held))
            return false;
    for (int actor = 0; actor < actor_count; actor++)
        actors[actor].has_ended |= actors[actor].process == process;
    return true;
}

// Applies a step to the clocks, if it can be taken now.
static bool try_step(int index)
{
    struct step *step = &script[index];
    int self = step->actor, object = step->object %= step->kind <= WRITE ? VARIABLES : step->kind < FORK ? OBJECTS : ACTORS;
    Clock *clock = &actors[self].clock;
    switch (step->kind) {
    case READ:
    case WRITE:
        // Most races are turned down, or every variable would have one.
        clocks[index] = *clock;
        return !races(index) || random() % 60 == 0;
    case LOCK:
        // One at a time, so that there is no order of locks to report.
        if (holders[object] || actors[self].held)
            return false;
        holders[object] = self + 1, actors[self].held = 1;
        return join(clock, &mutexes[object]), true;
    case UNLOCK:
        if (holders[object] != self + 1)
            return false;
        holders[object] = actors[self].held = 0;
        return join(&mutexes[object], clock), true;
    case RELEASE:
        return join(&atomics[object], clock), true;
    case ACQUIRE:
        return join(clock, &atomics[object]), true;
    case POST:
        return posts[object][posted[object]++] = *clock, true;
    case TAKE:
        if (taken[object] == posted[object])
            return false;
        taken[object]++;
        for (int post = 0; post < taken[object]; post++)
            join(clock, &posts[object][post]);
        return true;
    case FORK:
    case SPAWN:
        if (actor_count == ACTORS || random() % 2)
            return false;
        step->object = object = actor_count++;
        actors[object].clock = *clock, actors[object].parent = actors[self].process;
        actors[object].process = step->kind == FORK ? object : actors[self].process;
        return true;
    case EXIT:
    case KILL:
        return random() % 6 == 0 && end_process(actors[self].process);
    default:
        if (actors[object].process != object || !actors[object].has_ended || actors[object].is_reaped ||
            actors[object].parent != actors[self].process)
            return false;
        for (int actor = 0; actor < actor_count; actor++)
            if (actors[actor].process == object)
                join(clock, &actors[actor].clock);
        return actors[object].is_reaped = true;
    }
}

static void write_script(void)
{
    bool is_racy[VARIABLES] = {false};
    for (int index = 0; index < STEPS; index++) {
        struct step *step = &script[index];
        do {
            int kind = random() % (KINDS + 12);
            *step = (struct step){kind < KINDS ? kind : kind < KINDS + 6 ? kind % 2 : REAP, random() % actor_count, random() % 1200};
            actors[step->actor].clock.ticks[step->actor]++;
        } while (actors[step->actor].has_ended || !try_step(index));
        if (step->kind <= WRITE)
            is_racy[step->object] |= races(index);
    }
    for (int variable = 0; variable < VARIABLES; variable++)
        if (is_racy[variable])
            dprintf(1, "%d\n", variable * STRIDE);
}

// Findings are merged by their lines, so each variable has its own.
#define TOUCH(variable) \
    case variable: writes ? (void)(*byte = 1) : (void)*byte; break;

static void touch(volatile char *byte, int variable, bool writes)
{
    switch (variable) {
        TOUCH(0)
        TOUCH(1)
        TOUCH(2)
        TOUCH(3)
        TOUCH(4)
        TOUCH(5)
        TOUCH(6)
        TOUCH(7)
        TOUCH(8)
        TOUCH(9)
        TOUCH(10)
        TOUCH(11)
    }
}

static int file;

static struct stage *map_stage(void)
{
    return mmap(NULL, sizeof(struct stage), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

static void await_turn(struct stage *stage, int turn)
{
    while (__atomic_load_n(&stage->turn, __ATOMIC_RELAXED) < turn)
        sched_yield();
}

static void *play(void *actor)
{
    struct stage *stage = map_stage();
    pthread_t thread;
    for (int index = 0; index < STEPS; index++) {
        enum kind kind = script[index].kind;
        long object = script[index].object;
        if (script[index].actor != (long)actor)
            continue;
        await_turn(stage, index);
        switch (kind) {
        case READ:
        case WRITE: touch(stage->variables + object * STRIDE, object, kind == WRITE); break;
        case LOCK: pthread_mutex_lock(&stage->mutexes[object]); break;
        case UNLOCK: pthread_mutex_unlock(&stage->mutexes[object]); break;
        case RELEASE: __atomic_fetch_add(&stage->atomics[object], 1, __ATOMIC_RELEASE); break;
        case ACQUIRE: __atomic_load_n(&stage->atomics[object], __ATOMIC_ACQUIRE); break;
        case POST: sem_post(&stage->semaphores[object]); break;
        case TAKE: sem_wait(&stage->semaphores[object]); break;
        case SPAWN: pthread_create(&thread, NULL, play, (void *)object); break;
        case REAP: waitpid(__atomic_load_n(&stage->process_ids[object], __ATOMIC_RELAXED), NULL, 0); break;
        case FORK: {
            pid_t child = fork();
            if (!child)
                play((void *)object), _exit(0);
            __atomic_store_n(&stage->process_ids[object], child, __ATOMIC_RELAXED);
        }
        default: break;
        }
        __atomic_store_n(&stage->turn, index + 1, __ATOMIC_RELAXED);
        if (kind == EXIT)
            _exit(0);
        if (kind == KILL)
            raise(SIGKILL);
    }
    // A thread that ended would give up its lock.
    await_turn(stage, STEPS);
    if (actor)
        _exit(0);
    return NULL;
}

int main(int count, char **arguments)
{
    srandom(atoi(arguments[1]));
    write_script();
    file = memfd_create("stage", 0);
    if (ftruncate(file, sizeof(struct stage)))
        return 1;
    struct stage *stage = map_stage();
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    for (int object = 0; object < OBJECTS; object++) {
        pthread_mutex_init(&stage->mutexes[object], &attributes);
        sem_init(&stage->semaphores[object], 1, 0);
    }
    play(0);
}
