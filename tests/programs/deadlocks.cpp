// Deadlocks through the C++ library.
// flags: -std=c++20
#include "support.h"
#include <condition_variable>
#include <future>
#include <latch>
#include <mutex>
#include <shared_mutex>
#include <thread>

struct Account {
    std::mutex guard;
    long balance = 0;
} savings, checking;

OPAQUE static void transfer(Account &from, Account &to)
{
    if (fixed) {
        std::scoped_lock both(from.guard, to.guard);
        to.balance += from.balance--;
        return;
    }
    std::lock_guard first(from.guard); // HERE
    std::lock_guard second(to.guard); // HERE
    to.balance += from.balance--;
}

BUG(guards_in_the_callers_order, "lock-order", "savings.guard")
{
    in_turn([] { transfer(savings, checking); }, [] { transfer(checking, savings); });
}

CORRECT(kept_apart_by_a_future)
{
    static std::promise<void> done;
    std::future<void> finished = done.get_future();
    pthread_t thread = start([] {
        transfer(savings, checking);
        done.set_value();
    });
    finished.wait();
    transfer(checking, savings);
    join(thread);
}

CORRECT(kept_apart_by_a_latch)
{
    static std::latch done(1);
    together(
        [] {
            transfer(savings, checking);
            done.count_down();
        },
        [] {
            done.wait();
            transfer(checking, savings);
        });
}

BUG(a_promise_that_nobody_keeps, "deadlock", "")
{
    std::promise<int> promise;
    if (fixed)
        promise.set_value(1);
    promise.get_future().get(); // HERE
}

OPAQUE static int initialise(bool again)
{
    static int value = again ? initialise(false) : 1; // HERE
    return value;
}

BUG(a_static_that_needs_itself, "deadlock", "") { initialise(!fixed); }

BUG(an_object_deleted_under_its_own_lock, "misuse", "")
{
    Account *account = new Account;
    account->guard.lock(); // HERE
    if (fixed)
        account->guard.unlock();
    delete account; // HERE
}
