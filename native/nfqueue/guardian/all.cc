// The guardian's own files, as one translation unit.
#include <net/if.h>
#include <netinet/in.h>
// Those two must precede the kernel's headers.
#include "main.cc"
#include "queue_list.cc"
#include "trial.cc"
#include "turns.cc"
#include "ward.cc"
