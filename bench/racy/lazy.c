// Whichever thread first needs a value computes it, and neither takes a lock.
#include "racy.h"

volatile unsigned salt;

static void use_salt(void)
{
    work(2);
    if (!salt)
        salt = work(1);
    work(2);
}

int main(void)
{
    return together(use_salt, use_salt);
}
