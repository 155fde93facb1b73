// No race. With an argument, it leaves a child behind that lives until its input ends.
#include <unistd.h>

int main(int count, char **words)
{
    char byte;
    if (count > 1 && fork() == 0) {
        close(1);
        close(2);
        return read(0, &byte, 1) != 0;
    }
    return words[0] ? 7 : 0;
}
