// A rare bug. A thread that finds no table builds one outside the lock. The second thread needs it
// much later than the first, and builds it too only if it looks before the first has published.
#include "racy.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
volatile unsigned table, has_table, pages;

APART void need_table(void)
{
    pthread_mutex_lock(&lock);
    int is_missing = !has_table;
    pthread_mutex_unlock(&lock);
    if (is_missing) {
        table = work(1);
        pthread_mutex_lock(&lock);
        has_table = 1;
        pthread_mutex_unlock(&lock);
    }
}

APART void index_pages(int rounds)
{
    for (int round = 0; round < rounds; round++) {
        work(20);
        pthread_mutex_lock(&lock);
        pages += 20;
        pthread_mutex_unlock(&lock);
    }
}

static void early(void)
{
    need_table();
    index_pages(5);
}

static void late(void)
{
    index_pages(15);
    need_table();
}

int main(void)
{
    return together(early, late);
}
