// Both threads count their pages in one variable, with no lock.
#include "racy.h"

volatile long pages;

static void index_pages(void)
{
    for (int round = 0; round < 20; round++) {
        work(1);
        pages++;
    }
}

int main(void)
{
    return together(index_pages, index_pages);
}
