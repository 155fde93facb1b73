// Gives `stock.shelves[1][2]` the values 1 to 9, each in another way.
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

struct stock {
    char name[20];
    struct {
        int shelves[2][5];
    };
} stock, spare;
volatile int rounds = 2;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

#define BARRIER __asm__ volatile("" ::: "memory")

static void *restock(void *unused)
{
    pthread_mutex_lock(&lock);
    stock.shelves[1][2] = 8;
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(int count, char **words)
{
    int *shelf = &stock.shelves[1][2], five = 5;
    errno = !words;
    *(volatile int *)shelf = 1;
    *(volatile int *)shelf = 2;
    *(volatile int *)shelf += 1;
    spare.shelves[1][2] = 4;
    BARRIER;
    stock = spare;
    BARRIER;
    memcpy(shelf, &five, sizeof five * count / count);
    BARRIER;
    for (int left = rounds; left > 0; left--)
        *(volatile int *)shelf = 8 - left;
    assert(errno == 0);
    pthread_t thread;
    pthread_create(&thread, 0, restock, 0);
    pthread_join(thread, 0);
    __atomic_fetch_add(shelf, 1, __ATOMIC_RELAXED);
    if (count > 1 && fork() == 0)
        *shelf = -1;
    wait(0);
}
