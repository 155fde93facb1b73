// A teller takes deposits while the billing thread charges fees. Billing forgets the account's
// lock, so an update can be lost, although nearly every run prints the right balance.
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>

struct account {
    pthread_mutex_t lock;
    long balance;
};

static struct account account = {PTHREAD_MUTEX_INITIALIZER, 100};

static void deposit(struct account *to, long amount) {
    pthread_mutex_lock(&to->lock);
    to->balance += amount;
    pthread_mutex_unlock(&to->lock);
}

static void charge_fee(struct account *from, long fee) {
    from->balance -= fee;
}

static void *teller(void *customer) {
    pthread_setname_np(pthread_self(), "teller");
    deposit(customer, 50);
    return NULL;
}

static void *billing(void *customer) {
    pthread_setname_np(pthread_self(), "billing");
    charge_fee(customer, 5);
    return NULL;
}

int main(void) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, teller, &account);
    pthread_create(&threads[1], NULL, billing, &account);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    printf("balance: %ld\n", account.balance);
    return 0;
}
