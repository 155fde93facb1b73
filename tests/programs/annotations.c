// What programs write for ThreadSanitizer.
#include "support.h"
#include <sanitizer/tsan_interface.h>
#include <signal.h>
#include <ucontext.h>

void AnnotateHappensBefore(const char *file, int line, void *address);
void AnnotateHappensAfter(const char *file, int line, void *address);
void AnnotateBenignRaceSized(const char *file, int line, volatile void *address, size_t size, const char *why);
void AnnotateIgnoreWritesBegin(const char *file, int line);
void AnnotateIgnoreWritesEnd(const char *file, int line);

static char token, other_token;

static void release(void) { produce(), __tsan_release(&token); }
static void acquire(void) { __tsan_acquire(fixed ? &token : &other_token), consume(); }
static void before(void) { produce(), AnnotateHappensBefore("", 0, &token); }
static void after(void) { AnnotateHappensAfter("", 0, fixed ? &token : &other_token), consume(); }

RACE(release_and_acquire, "message") { in_turn(release, acquire); }
RACE(happens_before, "message") { in_turn(before, after); }

static void produce_under_own_lock(unsigned flags)
{
    __tsan_mutex_pre_lock(&token, flags);
    __tsan_mutex_post_lock(&token, flags, 0);
    produce();
    __tsan_mutex_pre_unlock(&token, flags);
    __tsan_mutex_post_unlock(&token, flags);
}

static void write_under_own_lock(void) { produce_under_own_lock(fixed ? 0 : __tsan_mutex_read_lock); }

// report: /events/1/locks/0/name = "token"
RACE(own_mutex, "message")
{
    __tsan_mutex_create(&token, 0);
    in_turn(write_under_own_lock, write_under_own_lock);
    __tsan_mutex_destroy(&token, 0);
}

__attribute__((no_sanitize("thread"), noinline)) static void write_unwatched(void) { message = 42; }

RACE(function_that_is_not_instrumented, "message") { in_turn(fixed ? write_unwatched : produce, consume); }

RACE(benign_race, "message")
{
    AnnotateBenignRaceSized("", 0, fixed ? (volatile void *)&message : &token, 1, "meant");
    in_turn(produce, consume);
}

static void produce_in_handler(int number) { produce(); }

static void produce_while_ignored(void)
{
    AnnotateIgnoreWritesBegin("", 0);
    fixed ? (void)0 : (void)raise(SIGUSR1);
    produce();
    AnnotateIgnoreWritesEnd("", 0);
}

RACE(handler_is_not_ignored, "message")
{
    signal(SIGUSR1, produce_in_handler);
    in_turn(produce_while_ignored, consume);
}

static ucontext_t scheduler, context;
static void *scheduler_fiber;

static void fiber_body(void)
{
    produce();
    __tsan_switch_to_fiber(scheduler_fiber, fixed ? 0 : __tsan_switch_to_fiber_no_sync);
    swapcontext(&context, &scheduler);
}

// report: /threads/0/kind = "fiber"
// report: /threads/0/name = "worker"
// report: /events/1/stack/1/function = "fiber_body"
RACE(fibers, "message")
{
    getcontext(&context);
    context.uc_stack = (stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16};
    makecontext(&context, fiber_body, 0);
    scheduler_fiber = __tsan_get_current_fiber();
    void *fiber = __tsan_create_fiber(0);
    __tsan_set_fiber_name(fiber, "worker");
    __tsan_switch_to_fiber(fiber, 0);
    swapcontext(&scheduler, &context);
    __tsan_destroy_fiber(fiber);
    consume();
}

// before: echo race:consume > known; export TSAN_OPTIONS=suppressions=known
CORRECT(suppressed_race) { in_turn(produce, consume); }

// before: export TSAN_OPTIONS=report_bugs=0
CORRECT(reports_are_turned_off) { in_turn(produce, consume); }
