// Signals, and control that leaves functions without returning from them.
// flags: -Wno-infinite-recursion
#include "support.h"
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <ucontext.h>

static void handle(int number, void handler(int), int flags)
{
    struct sigaction action = {.sa_handler = handler, .sa_flags = flags}, old;
    CHECK(!sigaction(number, &action, NULL) && !sigaction(number, NULL, &old));
    CHECK(old.sa_handler == handler && !(old.sa_flags & SA_SIGINFO));
}

static void consume_in_handler(int number)
{
    await(1);
    consume();
    reach(2);
}

static void idle(void) { await(2); }

// report: /events/0/stack/1/function = "consume_in_handler"
RACE(handler_follows_only_the_kill, "message")
{
    handle(SIGUSR1, consume_in_handler, 0);
    pthread_t target = start(idle);
    fixed ? produce() : (void)0;
    pthread_kill(target, SIGUSR1);
    fixed ? (void)0 : produce();
    reach(1);
    join(target);
}

enum { STORM = 4000 };
static int handled;
static _Thread_local volatile long own_count;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void count_signal(int number)
{
    own_count++;
    __atomic_fetch_add(&handled, 1, __ATOMIC_ACQ_REL);
}

static void work_in_storm(void)
{
    stack_t stack = {.ss_sp = malloc(1 << 16), .ss_size = 1 << 16};
    CHECK(!sigaltstack(&stack, NULL));
    while (__atomic_fetch_add(&handled, 0, __ATOMIC_ACQ_REL) < STORM) {
        char *volatile block = malloc(64);
        errno = EDOM;
        pthread_mutex_lock(&mutex);
        produce();
        pthread_mutex_unlock(&mutex);
        memset(block, own_count++, 64);
        CHECK(*(volatile int *)&errno == EDOM);
        free(block);
    }
}

// Real-time signals queue, so the threads end only if none is lost.
CORRECT(storm_of_signals)
{
    handle(SIGRTMIN, count_signal, SA_ONSTACK);
    pthread_t threads[] = {start(work_in_storm), start(work_in_storm)};
    for (int sent = 0; sent < STORM; sent++) {
        while (pthread_kill(threads[sent % 2], SIGRTMIN) == EAGAIN)
            sched_yield();
        if (sent % 4 == 0)
            usleep(1);
    }
    join(threads[0]), join(threads[1]);
    CHECK(handled == STORM);
}

static sigjmp_buf recovery;

static void jump_out(int number) { siglongjmp(recovery, 1); }

OPAQUE static void fault(int *page)
{
    __atomic_fetch_add(page, 1, __ATOMIC_SEQ_CST);
    abort();
}

OPAQUE static void recover_and_consume(void)
{
    static char room[1 << 16];
    int *page = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    sigaltstack(&(stack_t){.ss_sp = room, .ss_size = sizeof room}, NULL);
    handle(SIGSEGV, jump_out, SA_ONSTACK);
    for (volatile int round = 0; round < 3; round++)
        if (!sigsetjmp(recovery, 1))
            fault(page);
    consume();
    CHECK(message);
}

// report: /events/0/stack/1/function = "recover_and_consume"
// report: /events/0/stack/2/function = "in_turn"
RACE(jump_out_of_a_fault, "message") { unless_joined(produce, recover_and_consume); }

OPAQUE static void jump_from_depth(volatile int depth)
{
    depth ? jump_from_depth(depth - 1) : longjmp(recovery, 1);
    CHECK(depth < 0);
}

OPAQUE static void jump_and_consume(void)
{
    for (volatile int round = 0; round < 100000; round++)
        if (!setjmp(recovery))
            jump_from_depth(20);
    consume();
}

// report: /events/0/stack/2/function = "in_turn"
RACE(stack_after_long_jumps, "message") { unless_joined(produce, jump_and_consume); }

static ucontext_t scheduler, coroutine;

OPAQUE static void coroutine_body(void)
{
    for (;;) {
        consume();
        swapcontext(&coroutine, &scheduler);
    }
}

static void resume(void) { swapcontext(&scheduler, &coroutine); }

// report: /events/0/stack/1/function = "coroutine_body"
RACE(coroutine_moves_between_threads, "message")
{
    produce();
    getcontext(&coroutine);
    coroutine.uc_stack = (stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16};
    makecontext(&coroutine, coroutine_body, 0);
    join(start(resume));
    unless_joined(produce, resume);
}
