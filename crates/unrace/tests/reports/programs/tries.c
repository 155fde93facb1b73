// One transaction holds on to `shared` until another has tried twice to change it.
#include <pthread.h>
#include <sched.h>

long shared, other;
static int stage;

__attribute__((transaction_pure, noinline)) static void pass_turn(int awaited)
{
    __atomic_fetch_add(&stage, 1, __ATOMIC_SEQ_CST);
    while (__atomic_load_n(&stage, __ATOMIC_SEQ_CST) < awaited)
        sched_yield();
}

static void *change(void *unused)
{
    // A thread's first transaction waits for all others to end.
    __transaction_atomic { other++; }
    pass_turn(3);
    __transaction_atomic {
        pass_turn(0);
        shared++;
    }
    return unused;
}

int main(void)
{
    pthread_t thread;
    pthread_create(&thread, 0, change, 0);
    pass_turn(2);
    __transaction_atomic {
        shared++;
        pass_turn(5);
    }
    pthread_join(thread, 0);
    return shared != 2;
}
