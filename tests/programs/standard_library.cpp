// The synchronisation of C++ and its library.
// flags: -std=c++20
#include "support.h"
#include <atomic>
#include <barrier>
#include <condition_variable>
#include <future>
#include <iostream>
#include <latch>
#include <memory>
#include <mutex>
#include <semaphore>
#include <shared_mutex>
#include <sstream>
#include <stdexcept>
#include <thread>
#include <utility>

// The bug writes the message after it has given the sign.
template <class Give, class Take> static void hand_over(Give give, Take take)
{
    reach(0);
    std::jthread giver([&] {
        fixed ? produce() : void();
        give();
        fixed ? void() : produce();
        reach(1);
    });
    take();
    await(1);
    consume();
}

// report: /count = 7
RACE(waiting_for_a_sign, "message")
{
    std::latch latch(1);
    hand_over([&] { latch.count_down(); }, [&] { latch.wait(); });
    std::barrier barrier(2);
    hand_over([&] { barrier.arrive_and_wait(); }, [&] { barrier.arrive_and_wait(); });
    std::binary_semaphore semaphore(0);
    hand_over([&] { semaphore.release(); }, [&] { semaphore.acquire(); });
    std::atomic<int> flag;
    hand_over([&] { flag = 1, flag.notify_one(); }, [&] { flag.wait(0); });
    std::promise<void> promise;
    auto promised = promise.get_future();
    hand_over([&] { promise.set_value(); }, [&] { promised.get(); });
    std::packaged_task<int()> task([] { return 1; });
    auto result = task.get_future().share();
    hand_over([&] { task(); }, [&] { result.wait_for(std::chrono::minutes(1)); });
    std::stop_source source;
    std::condition_variable_any condition;
    std::shared_timed_mutex mutex;
    hand_over([&] { source.request_stop(); }, [&] {
        std::shared_lock lock(mutex);
        condition.wait(lock, source.get_token(), [] { return false; });
    });
}

struct Failure : std::runtime_error {
    Failure() : std::runtime_error("failure") {}
    ~Failure() override { produce(); }
};

static std::exception_ptr first_copy, second_copy;

static void catch_and_let_go(std::exception_ptr &copy)
{
    try {
        std::rethrow_exception(std::exchange(copy, nullptr));
    } catch (const Failure &failure) {
        CHECK(*failure.what() == 'f');
        consume();
    }
}

CORRECT(last_owner_destroys_shared_exception)
{
    produce();
    first_copy = second_copy = std::make_exception_ptr(Failure());
    in_turn([] { catch_and_let_go(first_copy); }, [] { catch_and_let_go(second_copy); });
    first_copy = second_copy = std::make_exception_ptr(Failure());
    in_turn([] { catch_and_let_go(first_copy); }, [] { second_copy = nullptr; });
}

CORRECT(thrower_outlasts_receiver_of_exception)
{
    std::promise<void> promise;
    auto future = promise.get_future();
    std::jthread thrower([&] {
        try {
            produce();
            throw Failure();
        } catch (...) {
            std::promise(std::move(promise)).set_exception(std::current_exception());
            await(1);
        }
    });
    try {
        future.get();
    } catch (const Failure &) {
        consume();
    }
    reach(1);
}

CORRECT(exception_from_async)
{
    for (int round = 0; round < 100; round++)
        try {
            std::async(std::launch::async, [] { produce(), throw Failure(); }).get();
            abort();
        } catch (const Failure &) {
            consume();
        }
}

static int attempts;

static int throw_at_first()
{
    produce();
    return attempts++ ? 1 : throw 1;
}

static void initialise_static()
{
    try {
        static int value = throw_at_first();
        CHECK(value);
        consume();
    } catch (int) {
    }
}

static void initialise_once()
{
    static std::once_flag flag;
    try {
        std::call_once(flag, throw_at_first);
        consume();
    } catch (int) {
    }
}

CORRECT(static_after_an_exception)
{
    in_turn(initialise_static, [] { in_turn(initialise_static, initialise_static); });
    CHECK(attempts == 2);
}

CORRECT(once_after_an_exception)
{
    in_turn(initialise_once, [] { in_turn(initialise_once, initialise_once); });
    CHECK(attempts == 2);
}

struct Account {
    long number, balance;
    ~Account() { produce(); }
};
static std::shared_ptr<Account> first_owner, second_owner;

static void deposit(std::shared_ptr<Account> owner)
{
    consume();
    if (!fixed)
        owner->balance++; // HERE
}

// report: /location/kind = "heap"
RACE(shared_pointer_guards_only_its_count, "balance")
{
    produce();
    first_owner = second_owner = std::make_shared<Account>();
    in_turn([] { deposit(std::move(first_owner)); }, [] { deposit(std::move(second_owner)); });
}

OPAQUE static void throw_from_depth(int depth)
{
    depth ? throw_from_depth(depth - 1) : throw 1;
    CHECK(depth < 0);
}

static void catch_and_consume()
{
    for (int round = 0; round < 1000; round++)
        try {
            throw_from_depth(10);
        } catch (int) {
        }
    consume();
}

// report: /events/0/stack/2/function = "in_turn(void (*)(), void (*)())"
RACE(stack_after_exceptions, "message") { unless_joined(produce, catch_and_consume); }

static void print()
{
    std::ostringstream text;
    text << 1.5 << text.fill() << text.widen('x') << text.narrow('x', '?') << std::endl;
    std::cout << text.str() << 1 << std::endl;
}

CORRECT(streams_share_the_locale) { in_turn(print, print); }

extern "C" void __tsan_func_entry(void *caller);

// As a function in C is compiled: it enters the shadow stack, and has no clean-up that leaves it.
OPAQUE __attribute__((no_sanitize("thread"))) static void throw_without_clean_up()
{
    __tsan_func_entry(__builtin_return_address(0));
    throw 1;
}

OPAQUE static void catch_then_consume()
{
    try {
        throw_without_clean_up();
    } catch (int) {
    }
    consume();
}

// report: /events/0/stack/1/function = "catch_then_consume()"
// report: /events/0/stack/2/function = "in_turn(void (*)(), void (*)())"
RACE(stack_after_exception_through_c, "message") { unless_joined(produce, catch_then_consume); }
