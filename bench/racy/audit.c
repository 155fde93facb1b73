// The writer takes the lock, and the reader forgets to.
#include "racy.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
volatile long balance;

static void deposit(void)
{
    for (int round = 0; round < 20; round++) {
        unsigned amount = work(1);
        pthread_mutex_lock(&lock);
        balance += amount;
        pthread_mutex_unlock(&lock);
    }
}

static void audit(void)
{
    for (int round = 0; round < 3; round++)
        work(5 + (balance & 1));
}

int main(void)
{
    return together(deposit, audit);
}
