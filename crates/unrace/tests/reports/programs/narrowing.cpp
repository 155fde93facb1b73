// Races on `left`, `right`, `items` and `block`, each in functions of its own. `message` is handed
// over by `post`, which is no race.
#include <atomic>
#include <cstdlib>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

volatile long left, right, message;
static std::vector<long> items(1);
static long *block = static_cast<long *>(malloc(sizeof(long)));
static std::mutex lock;
static bool is_posted;
static std::atomic<int> turn;

#define APART __attribute__((noinline))

APART void bump_left() { left = 1; }

__attribute__((always_inline)) inline void bump_right() { right = 1; }

APART void fill() { std::fill(items.begin(), items.end(), turn.load(std::memory_order_relaxed)); }

APART void use_block() { *block = 1; }

APART void drop_block() { free(block); }

APART void post()
{
    std::lock_guard<std::mutex> guard(lock);
    is_posted = true;
}

APART bool has_post()
{
    std::lock_guard<std::mutex> guard(lock);
    return is_posted;
}

APART void bump_all()
{
    bump_left();
    bump_right();
    fill();
}

int main()
{
    std::thread first([] {
        message = 1;
        post();
        bump_all();
        use_block();
        turn.store(1, std::memory_order_relaxed);
    });
    while (!turn.load(std::memory_order_relaxed) || !has_post())
        std::this_thread::yield();
    message = 2;
    bump_all();
    drop_block();
    first.join();
}
