/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Limits the memory that a container's queued packets take, however many sockets it opens. */
#ifndef IPOPTION_BUDGET_H
#define IPOPTION_BUDGET_H

#include "socket.h"

struct ipoption_budget *ipoption_budget_get(const struct net *net);
void ipoption_budget_put(struct ipoption_budget *budget);
bool ipoption_budget_cover(struct ipoption_sock *sock, unsigned long bytes);
void ipoption_budget_trim(struct ipoption_sock *sock);

#endif /* IPOPTION_BUDGET_H */
