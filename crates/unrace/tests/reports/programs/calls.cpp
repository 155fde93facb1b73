// Calls of every shape. Each must work as it does when nobody listens.
#include <cassert>
#include <csetjmp>
#include <cstdarg>
#include <pthread.h>
#include <string>
#include <unistd.h>

#ifdef __clang__
#define KEPT __attribute__((noinline, used))
#else
#define KEPT __attribute__((noipa))
#endif

struct Pair { int low; long high; };
struct Big { long words[40]; };
struct Empty {};
struct Owner {
    long held;
    ~Owner() { held = 0; }
};
typedef float Four __attribute__((vector_size(16)));

static KEPT int narrow(signed char a, unsigned short b, int c, bool d) { return a + b + c + d; }
KEPT long many(long a, long b, long c, long d, long e, long f, long g, long h) { return a + b + c + d + e + f + g + h; }
KEPT double mixed(double a, int b, float c, long d) { return a + b + c + d; }
KEPT long records(Pair pair, Empty, Big big, Pair other, long a, long b) { return pair.low + big.words[39] + other.low + other.high + a + b; }
KEPT Big make_big(int last) { Big big{}; big.words[39] = last; return big; }
KEPT Pair make_pair(int low) { return {low, 9}; }
KEPT std::string repeat(std::string text, int times) { return std::string(times, text[0]); }
KEPT long owned(Owner owner, int more) { return owner.held + more; }
KEPT long double extended(long double a, int b) { return a * b; }
KEPT Four scaled(Four four, int by) { return four * (float)by; }
KEPT int descend(int depth) { volatile int one = 1; return depth ? descend(depth - 1) + one : 0; }

KEPT long sum(int count, ...)
{
    va_list rest;
    va_start(rest, count);
    long total = 0;
    while (count--)
        total += va_arg(rest, long);
    total += (long)va_arg(rest, double);
    va_end(rest);
    return total;
}

namespace shop {
template <class T> struct Till {
    T total;
    KEPT T add(T amount) { return total += amount; }
    KEPT T add(T amount, T times) { return total += amount * times; }
};
}

static jmp_buf out;
KEPT void throws(int value) { throw value; }
KEPT void jumps(int value) { longjmp(out, value); }
KEPT void *cancelled(void *value)
{
    pthread_cancel(pthread_self());
    pause();
    return value;
}

int main()
{
    volatile long dirty = 0x1234567800000000;
    assert(narrow(-1, 65535, (int)(dirty + 7), true) == 65542);
    assert(many(1, 2, 3, 4, 5, 6, 7, 8) == 36);
    assert(mixed(2.0, -3, 1.0f, 4) == 4.0);
    Big big = make_big(5);
    assert(records(make_pair(1), {}, big, {2, 3}, 4, 5) == 20);
    assert(repeat("x", 3) == "xxx");
    assert(owned({1}, 2) == 3);
    assert(extended(1.5L, 2) == 3.0L);
    assert(scaled(Four{0, 0, 3, 4}, 2)[3] == 8);
    assert(sum(8, 1L, 2L, 3L, 4L, 5L, 6L, 7L, 8L, 4.0) == 40);
    assert(descend(2) == 2);
    shop::Till<int> till{0};
    shop::Till<long> other{0};
    assert(till.add(2) == 2 && other.add(3, 4) == 12);
    try {
        throws(1);
    } catch (int) {
    }
    if (!setjmp(out))
        jumps(2);
    pthread_t thread;
    pthread_create(&thread, 0, cancelled, 0);
    pthread_join(thread, 0);
}
