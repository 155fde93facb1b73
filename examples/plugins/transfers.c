// A program for the monitor in transactions.c. Two threads move money in transactions, and cancel a
// transfer that is over the limit.
#include <pthread.h>
#include <stdio.h>

enum { ROUNDS = 1000, LIMIT = 8 };

struct {
    long checking, savings;
} accounts = {100, 0};

__attribute__((noinline)) static void transfer(long amount) {
    __transaction_atomic {
        accounts.checking -= amount;
        accounts.savings += amount;
        if (amount > LIMIT)
            __transaction_cancel;
    }
}

static void *customer(void *unused) {
    for (int round = 0; round < ROUNDS; round++)
        transfer(round % 10);
    return unused;
}

int main(void) {
    pthread_t threads[2];
    for (int i = 0; i < 2; i++)
        pthread_create(&threads[i], NULL, customer, NULL);
    for (int i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
    printf("sum: %ld\n", accounts.checking + accounts.savings);
    return 0;
}
