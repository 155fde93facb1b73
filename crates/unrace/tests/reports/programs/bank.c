// One race under different locks. The argument says how the program ends.
#define _GNU_SOURCE
#include "turns.h"
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

struct account {
    pthread_mutex_t lock;
    long balance;
} savings = {PTHREAD_MUTEX_INITIALIZER, 100};
pthread_rwlock_t ledger = PTHREAD_RWLOCK_INITIALIZER;

static inline __attribute__((always_inline)) void set_balance(struct account *account, long amount)
{
    account->balance = amount;
}

static void *deposit(void *unused)
{
    pthread_setname_np(pthread_self(), "teller");
    pthread_mutex_lock(&savings.lock);
    set_balance(&savings, 150);
    pthread_mutex_unlock(&savings.lock);
    pass_turn();
    return unused;
}

__attribute__((noinline)) long audit(void)
{
    pthread_rwlock_rdlock(&ledger);
    long seen = savings.balance;
    pthread_rwlock_unlock(&ledger);
    return seen;
}

int main(int count, char **words)
{
    const char *ending = count > 1 ? words[1] : "";
    pthread_t teller;
    pthread_create(&teller, 0, deposit, 0);
    await_turn(1);
    printf("%ld\n", audit());
    fflush(stdout);
    pthread_join(teller, 0);
    if (strcmp(ending, "kill") == 0)
        raise(SIGKILL);
    if (strcmp(ending, "crash") == 0)
        raise(SIGSEGV);
    if (strcmp(ending, "_exit") == 0)
        _exit(0);
    return 3;
}
