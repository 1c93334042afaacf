// SPDX-License-Identifier: MIT OR GPL-2.0
#include <linux/proc_fs.h>
#include <linux/seq_file.h>
#include <linux/seq_file_net.h>

#include "../socket/namespace.h"
#include "../socket/socket.h"
#include "proc.h"

#define IPOPTION_COUNTERS	(offsetof(struct ipoption_stats, expired_id) / sizeof(u64))

static void show_counters(struct seq_file *file, const struct ipoption_stats *stats)
{
	size_t i;

	for (i = 0; i < IPOPTION_COUNTERS; i++)
		seq_printf(file, " %llu", ((const u64 *)stats)[i]);
	seq_putc(file, '\n');
}

static void show_types(struct seq_file *file, const struct ipoption_config *config)
{
	static const char *const names[] = { "any", "rsvp", "rtcp" };
	char separator = ' ';
	unsigned int i;

	BUILD_BUG_ON((IPOPTION_F_ANY | IPOPTION_F_RSVP << 4 | IPOPTION_F_RTCP << 8) != 0x421);
	for (i = 0; i < ARRAY_SIZE(names); i++) {
		if (config->flags & BIT(i)) {
			seq_printf(file, "%c%s", separator, names[i]);
			separator = ',';
		}
	}
	if (config->flags & IPOPTION_F_MEMBERSHIP) {
		seq_printf(file, "%c%s", separator, config->family == 4 ? "igmp" : "mld");
		separator = ',';
	}
	for (i = 0; i < 256; i++) {
		if (IPOPTION_SET_HAS(config->types, i)) {
			seq_printf(file, "%c%u", separator, i);
			separator = ',';
		}
	}
	if (separator == ' ')
		seq_puts(file, " -");
}

static void show_socket(struct seq_file *file, struct ipoption_sock *sock)
{
	const struct ipoption_config *config = &sock->config;
	struct ipoption_stats stats;

	seq_printf(file, "%llu %d %u %u %s %s %d", sock->serial,
		   pid_nr_ns(sock->owner, proc_pid_ns(file_inode(file->file)->i_sb)),
		   from_kuid_munged(seq_user_ns(file), sock->uid), config->family,
		   config->flags & IPOPTION_F_COPY ? "copy" : "intercept",
		   config->flags & IPOPTION_F_FALLBACK_DROP ? "drop" : "forward",
		   !!(config->flags & IPOPTION_F_RECVLOCAL));
	show_types(file, config);
	seq_putc(file, ' ');
	seq_escape_str(file, config->group[0] ? config->group : "-",
		       ESCAPE_OCTAL | ESCAPE_NAP | ESCAPE_APPEND, " \\");
	ipoption_sock_stats(sock, &stats);
	show_counters(file, &stats);
}

static int show(struct seq_file *file, void *unused)
{
	struct ipoption_namespace *ns = ipoption_namespace_of(seq_file_single_net(file));
	struct ipoption_sock *sock;

	seq_puts(file, "socket pid uid family mode fallback local types group");
	seq_puts(file, " seen reinjected dropped copied queue_full rate_limited expired closed");
	seq_puts(file, " evicted failed handed_over pending pending_bytes late_verdicts sent lost\n");

	mutex_lock(&ipoption_config_lock);
	list_for_each_entry(sock, &ns->sockets, node)
		show_socket(file, sock);
	seq_puts(file, "closed - - - - - - - -");
	show_counters(file, &ns->closed);
	mutex_unlock(&ipoption_config_lock);
	return 0;
}

int ipoption_proc_add(struct net *net)
{
	return proc_create_net_single(KBUILD_MODNAME, 0444, net->proc_net, show, NULL) ? 0 : -ENOMEM;
}

void ipoption_proc_remove(struct net *net)
{
	remove_proc_entry(KBUILD_MODNAME, net->proc_net);
}
