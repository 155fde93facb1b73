// Hands the note from one process to another, which may be a fork or a new program.
#pragma once
#include "processes.h"
#include <sys/syscall.h>

// What a peer does when this program is executed again for it.
#define PEER(name) CORRECT(name)

// Descriptors that outlive `exec`.
enum { BOARD = 90, PASSED };

OPAQUE static void put_up_lasting_board(void)
{
    if (board)
        return;
    if (fcntl(BOARD, F_GETFD) < 0) {
        int file = new_file(sizeof *board);
        CHECK(dup2(file, BOARD) == BOARD && !close(file));
    }
    board = (struct board *)map_file(BOARD, sizeof *board, 0);
}

OPAQUE static void become(const char *peer)
{
    execl("./program", "./program", peer, fixed ? "fixed" : NULL, NULL);
    CHECK(!"executed");
}

OPAQUE static void become_with(const char *peer, int file)
{
    CHECK(dup2(file, PASSED) == PASSED);
    become(peer);
}

OPAQUE static pid_t start_peer(Task *task)
{
    put_up_lasting_board();
    reach_step(0);
    return start_child(task);
}

// In the bug, the note is written too late.
OPAQUE static void write_and(Task *send)
{
    put_up_lasting_board();
    fixed ? write_note() : (void)0;
    send();
    fixed ? (void)0 : write_note();
    reach_step(1);
    await_step(2);
}

static pid_t peer;

// `sender` runs in a child, and calls `write_and`. `receive` may have to run for it to get done.
OPAQUE static void receive_from(Task *sender, Task *receive)
{
    peer = start_peer(sender);
    receive();
    await_step(1);
    read_note();
    reach_step(2);
    reap(peer);
}

static Task *sending, *receiving;

static void write_and_send(void) { write_and(sending); }
static void receive_when_sent(void) { await_step(1), receiving(); }

OPAQUE static void meet(Task *send, Task *receive)
{
    sending = send;
    receive_from(write_and_send, receive);
}

// The receiver goes only when the sender is done, so it gets all the order that it can.
OPAQUE static void hand_over(Task *send, Task *receive)
{
    receiving = receive;
    meet(send, receive_when_sent);
}

static void write_and_leave(void)
{
    sending();
    write_note();
    reach_step(1);
    await_step(2);
    receiving();
}

// A child prepares, writes the note, and leaves. In the bug, the note is read before that is noticed.
OPAQUE static void outlive(Task *prepare, Task *leave, Task *notice)
{
    sending = prepare, receiving = leave;
    peer = start_peer(write_and_leave);
    await_step(1);
    fixed ? (void)0 : read_note();
    reach_step(2);
    notice();
    fixed ? read_note() : (void)0;
    waitpid(peer, NULL, 0);
}

OPAQUE static void do_nothing(void) {}
OPAQUE static void exit_at_once(void) { _exit(0); }
OPAQUE static void get_killed(void) { raise(SIGKILL); }

// Waits for the end of a child, behind the runtime's back.
OPAQUE static void await_end_unseen(pid_t child)
{
    siginfo_t information;
    long result = SYS_waitid;
    register long options __asm__("r10") = WEXITED | WNOWAIT, usage __asm__("r8") = 0;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"((long)P_PID), "S"((long)child), "d"(&information), "r"(options), "r"(usage)
                     : "rcx", "r11", "memory");
    CHECK(!result);
}

static void write_and_send_once(void) { write_note(), sending(); }

// The writer has ended by the time of `receive`. That is no order, so the two decide if there is any.
OPAQUE static void after_end_of(Task *send, Task *receive)
{
    sending = send;
    peer = start_peer(write_and_send_once);
    await_end_unseen(peer);
    receive();
    read_note();
    reap(peer);
}

// Kills children that do `task` for ever, each at a moment that a seeded choice decides.
OPAQUE static void kill_at_work(Task *task)
{
    enum { AT_ONCE = 3, KILLS = 150 };
    pid_t children[AT_ONCE] = {0};
    unsigned seed = 1;
    put_up_board();
    for (int count = 0; count < KILLS; count++) {
        pid_t *child = &children[count % AT_ONCE];
        if (*child)
            CHECK(!kill(*child, SIGKILL));
        if (!(*child = fork()))
            for (;;)
                task();
        usleep(rand_r(&seed) % 1500);
    }
    for (int index = 0; index < AT_ONCE; index++)
        CHECK(!kill(children[index], SIGKILL));
    task();
    while (wait(NULL) > 0)
        ;
}
