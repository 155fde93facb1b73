// One thread stops the other through a plain variable.
#include "racy.h"

volatile int should_stop;

static void serve(void)
{
    for (int round = 0; round < 100 && !should_stop; round++)
        work(1);
}

static void stop(void)
{
    work(10);
    should_stop = 1;
}

int main(void)
{
    return together(serve, stop);
}
