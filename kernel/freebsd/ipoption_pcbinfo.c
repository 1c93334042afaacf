/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* The PCBs of a VNET: configuration, groups, and changes of interfaces. */

#include "opt_inet.h"
#include "opt_inet6.h"

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/kernel.h>
#include <sys/proc.h>
#include <sys/socket.h>

#include <net/if.h>
#include <net/if_var.h>

#include "ipoption_var.h"

/* How long the fragments of a local packet wait for the rest. */
#define	IPOPTION_LOCAL_REASS_MS	30000

static struct sx ipoption_config_sx;
SX_SYSINIT(ipoption_config, &ipoption_config_sx, "ipoption config");

static LIST_HEAD(, ipoption_sock) ipoption_socks =
    LIST_HEAD_INITIALIZER(ipoption_socks);
static uint64_t ipoption_serial;
static bool ipoption_unloading;

/* For IPv4 and IPv6. Written under the config lock, also read in the epoch. */
VNET_DEFINE_STATIC(struct ipoption_pcbinfo *, ipoption_pcbinfos[2]);
#define	V_ipoption_pcbinfos	VNET(ipoption_pcbinfos)
#define	IPOPTION_PCBINFO(version) V_ipoption_pcbinfos[(version) == 6]

const struct ipoption_family *
ipoption_family_find(u_int version)
{
#ifdef INET
	if (version == 4)
		return (&ipoption_inet);
#endif
#ifdef INET6
	if (version == 6)
		return (&ipoption_inet6);
#endif
	return (NULL);
}

/* Replaces the table, and waits until no packet uses the old one. */
static void
ipoption_pcbinfo_publish(struct ipoption_pcbinfo *pcbinfo)
{
	struct ipoption_table *old;

	sx_assert(&ipoption_config_sx, SA_XLOCKED);
	old = pcbinfo->table;
	atomic_store_rel_ptr((uintptr_t *)&pcbinfo->table,
	    (uintptr_t)ipoption_table_build(pcbinfo));
	NET_EPOCH_WAIT();
	ipoption_table_free(old);
}

static void
ipoption_pcbinfo_destroy(struct ipoption_pcbinfo *pcbinfo)
{
	atomic_store_ptr(&IPOPTION_PCBINFO(pcbinfo->family->version), NULL);
	ipoption_hooks_remove(pcbinfo);
	/* pfil does not wait for the hooks that are running. */
	NET_EPOCH_WAIT();
	ipoption_sock_close(pcbinfo->local, NULL);
	callout_drain(&pcbinfo->local->timer);
	ipoption_sock_free(pcbinfo->local);
	ipoption_table_free(pcbinfo->table);
	free(pcbinfo, M_IPOPTION);
}

static int
ipoption_pcbinfo_create(const struct ipoption_family *family)
{
	struct ipoption_pcbinfo *pcbinfo;
	int error;

	pcbinfo = malloc(sizeof(*pcbinfo), M_IPOPTION, M_WAITOK | M_ZERO);
	pcbinfo->family = family;
	pcbinfo->jailed = !IS_DEFAULT_VNET(curvnet);
	LIST_INIT(&pcbinfo->pcbs);
	pcbinfo->local = ipoption_sock_alloc(curvnet);
	pcbinfo->local->pcbinfo = pcbinfo;
	pcbinfo->local->config.flags = IPOPTION_F_FALLBACK_DROP;
	pcbinfo->local->config.hold_ms = IPOPTION_LOCAL_REASS_MS;
	pcbinfo->table = ipoption_table_build(pcbinfo);
	atomic_store_rel_ptr((uintptr_t *)&IPOPTION_PCBINFO(family->version),
	    (uintptr_t)pcbinfo);
	error = ipoption_hooks_add(pcbinfo);
	if (error != 0)
		ipoption_pcbinfo_destroy(pcbinfo);
	return (error);
}

static struct ipoption_pcb *
ipoption_group_find(struct ipoption_pcbinfo *pcbinfo, const char *name)
{
	struct ipoption_pcb *pcb;

	if (pcbinfo == NULL || name[0] == '\0')
		return (NULL);
	LIST_FOREACH(pcb, &pcbinfo->pcbs, link)
		if (strcmp(pcb->group, name) == 0)
			break;
	return (pcb);
}

/*
 * Sets the filter's interface from its name. If the PCB already follows that
 * name, the interface need not exist at the moment.
 */
static int
ipoption_ifname_resolve(const struct ipoption_pcb *pcb, const char *ifname,
    struct ipoption_filter *filter)
{
	struct ifnet *ifp;

	if (ifname[0] == '\0')
		return (0);
	if (pcb != NULL && strcmp(pcb->ifname, ifname) == 0) {
		filter->ifindex = pcb->filter.ifindex;
		return (0);
	}
	ifp = ifunit_ref(ifname);
	if (ifp == NULL)
		return (ENODEV);
	filter->ifindex = if_getindex(ifp);
	if_rele(ifp);
	return (0);
}

static bool
ipoption_pcb_agrees(const struct ipoption_pcb *pcb,
    const struct ipoption_config *config, const struct ipoption_filter *filter)
{
	return (memcmp(&pcb->filter, filter, sizeof(*filter)) == 0 &&
	    strcmp(pcb->ifname, config->ifname) == 0);
}

static int
ipoption_pcb_join(struct ipoption_sock *sock,
    const struct ipoption_config *config, struct ipoption_filter *filter)
{
	const struct ipoption_family *family;
	struct ipoption_pcbinfo *pcbinfo;
	struct ipoption_pcb *pcb;
	int error;

	family = ipoption_family_find(config->family);
	if (family == NULL)
		return (EOPNOTSUPP);
	pcb = ipoption_group_find(IPOPTION_PCBINFO(config->family),
	    config->group);
	error = ipoption_ifname_resolve(pcb, config->ifname, filter);
	if (error != 0)
		return (error);
	if (IPOPTION_PCBINFO(config->family) == NULL &&
	    (error = ipoption_pcbinfo_create(family)) != 0)
		return (error);
	pcbinfo = IPOPTION_PCBINFO(config->family);

	if (pcb == NULL) {
		pcb = malloc(sizeof(*pcb), M_IPOPTION, M_WAITOK | M_ZERO);
		pcb->turn = ++ipoption_serial;
		pcb->filter = *filter;
		memcpy(pcb->group, config->group, sizeof(pcb->group));
		memcpy(pcb->ifname, config->ifname, sizeof(pcb->ifname));
		LIST_INIT(&pcb->members);
		LIST_INSERT_HEAD(&pcbinfo->pcbs, pcb, link);
	} else if (!ipoption_pcb_agrees(pcb, config, filter))
		return (EBUSY);
	LIST_INSERT_HEAD(&pcb->members, sock, member);
	sock->pcb = pcb;
	sock->pcbinfo = pcbinfo;
	return (0);
}

static int
ipoption_pcb_change(struct ipoption_sock *sock,
    const struct ipoption_config *config, struct ipoption_filter *filter)
{
	struct ipoption_pcb *pcb = sock->pcb;
	int error;

	if (config->family != sock->config.family ||
	    strcmp(config->group, pcb->group) != 0)
		return (EBUSY);
	error = ipoption_ifname_resolve(pcb, config->ifname, filter);
	if (error != 0)
		return (error);
	if (pcb->group[0] != '\0' &&
	    !ipoption_pcb_agrees(pcb, config, filter))
		return (EBUSY);
	pcb->filter = *filter;
	memcpy(pcb->ifname, config->ifname, sizeof(pcb->ifname));
	return (0);
}

int
ipoption_configure(struct ipoption_sock *sock,
    const struct ipoption_config *config)
{
	struct ipoption_filter filter;
	int error;
	bool membership;

	if (config->abi != IPOPTION_ABI_VERSION)
		return (EPROTO);
	if (!ipoption_config_valid(config))
		return (EINVAL);
	ipoption_filter_init(&filter, config);

	sx_xlock(&ipoption_config_sx);
	CURVNET_SET(sock->vnet);
	membership = ((sock->config.flags | config->flags) &
	    IPOPTION_F_MEMBERSHIP) != 0;
	if (sock->closed)
		error = ESHUTDOWN;
	else if (sock->pcb == NULL)
		error = ipoption_pcb_join(sock, config, &filter);
	else
		error = ipoption_pcb_change(sock, config, &filter);
	if (error == 0) {
		ipoption_sock_set(sock, config);
		ipoption_pcbinfo_publish(sock->pcbinfo);
	}
	CURVNET_RESTORE();
	sx_xunlock(&ipoption_config_sx);
	if (error == 0 && membership) {
		ipoption_allmulti_update();
		ipoption_allmulti_wait();
	}
	return (error);
}

static void
ipoption_pcb_leave(struct ipoption_sock *sock)
{
	struct ipoption_pcbinfo *pcbinfo = sock->pcbinfo;
	struct ipoption_pcb *pcb = sock->pcb;
	const struct ipoption_slot *slot;

	sx_assert(&ipoption_config_sx, SA_XLOCKED);
	if (pcb == NULL) {
		ipoption_sock_close(sock, NULL);
		return;
	}

	CURVNET_SET_QUIET(sock->vnet);
	for (slot = pcbinfo->table->slots; slot->turn != pcb->turn; slot++)
		continue;
	ipoption_sock_close(sock, slot);
	/* The timer may be in the middle of a fallback. */
	callout_drain(&sock->timer);

	LIST_REMOVE(sock, member);
	if (LIST_EMPTY(&pcb->members)) {
		LIST_REMOVE(pcb, link);
		free(pcb, M_IPOPTION);
	}
	if (LIST_EMPTY(&pcbinfo->pcbs))
		ipoption_pcbinfo_destroy(pcbinfo);
	else
		ipoption_pcbinfo_publish(pcbinfo);
	sock->pcb = NULL;
	sock->pcbinfo = NULL;
	CURVNET_RESTORE();
	if ((sock->config.flags & IPOPTION_F_MEMBERSHIP) != 0)
		ipoption_allmulti_update();
}

void
ipoption_shutdown(struct ipoption_sock *sock)
{
	sx_xlock(&ipoption_config_sx);
	ipoption_pcb_leave(sock);
	sx_xunlock(&ipoption_config_sx);
}

int
ipoption_attach(struct ipoption_sock *sock)
{
	int error;

	sx_xlock(&ipoption_config_sx);
	error = ipoption_unloading ? ENXIO : 0;
	if (error == 0) {
		sock->serial = ++ipoption_serial;
		LIST_INSERT_HEAD(&ipoption_socks, sock, all);
	}
	sx_xunlock(&ipoption_config_sx);
	return (error);
}

void
ipoption_detach(struct ipoption_sock *sock)
{
	sx_xlock(&ipoption_config_sx);
	ipoption_pcb_leave(sock);
	LIST_REMOVE(sock, all);
	sx_xunlock(&ipoption_config_sx);
}

/* Fails while a socket is open. If "final", success also bars new ones. */
int
ipoption_quiesce(bool final)
{
	int error;

	sx_xlock(&ipoption_config_sx);
	error = LIST_EMPTY(&ipoption_socks) ? 0 : EBUSY;
	if (error == 0 && final)
		ipoption_unloading = true;
	sx_xunlock(&ipoption_config_sx);
	return (error);
}

/* Evicts this VNET's packets from one interface, or from all if ifp is NULL. */
static void
ipoption_evict_packets(struct ifnet *ifp, bool now)
{
	struct epoch_tracker et;
	struct ipoption_pcbinfo *pcbinfo;
	struct ipoption_table *table;
	u_int family, i;

	NET_EPOCH_ENTER(et);
	for (family = 0; family < nitems(V_ipoption_pcbinfos); family++) {
		pcbinfo = atomic_load_consume_ptr(&V_ipoption_pcbinfos[family]);
		if (pcbinfo == NULL)
			continue;
		table = ipoption_table_get(pcbinfo);
		for (i = 0; i < table->sock_count; i++)
			ipoption_sock_evict(table->socks[i], ifp, now);
		ipoption_sock_evict(pcbinfo->local, ifp, now);
	}
	NET_EPOCH_EXIT(et);
}

/* Binds PCBs to an interface that has their ifname, or unbinds them from it. */
static void
ipoption_pcbs_rebind(struct ifnet *ifp, bool present)
{
	struct ipoption_pcbinfo *pcbinfo;
	struct ipoption_pcb *pcb;
	u_int family, ifindex;
	bool changed;

	sx_assert(&ipoption_config_sx, SA_XLOCKED);
	ifindex = if_getindex(ifp);
	for (family = 0; family < nitems(V_ipoption_pcbinfos); family++) {
		pcbinfo = V_ipoption_pcbinfos[family];
		if (pcbinfo == NULL)
			continue;
		changed = false;
		LIST_FOREACH(pcb, &pcbinfo->pcbs, link) {
			if (pcb->ifname[0] == '\0' || (present ?
			    strcmp(pcb->ifname, if_name(ifp)) != 0 :
			    pcb->filter.ifindex != ifindex))
				continue;
			pcb->filter.ifindex = present ? ifindex :
			    IPOPTION_NO_LINK;
			changed = true;
		}
		if (changed)
			ipoption_pcbinfo_publish(pcbinfo);
	}
}

/* A driver's mutex may be held here, so the sockets' timers send packets on. */
void
ipoption_link_event(void *arg __unused, struct ifnet *ifp, int event)
{
	if (event != IFNET_EVENT_DOWN)
		return;
	CURVNET_SET_QUIET(if_getvnet(ifp));
	ipoption_evict_packets(ifp, false);
	CURVNET_RESTORE();
}

/* For an interface that is new, has come from another VNET, or is renamed. */
void
ipoption_link_arrival(void *arg __unused, struct ifnet *ifp)
{
	sx_xlock(&ipoption_config_sx);
	CURVNET_SET_QUIET(if_getvnet(ifp));
	ipoption_pcbs_rebind(ifp, true);
	CURVNET_RESTORE();
	sx_xunlock(&ipoption_config_sx);
	ipoption_allmulti_update();
}

/*
 * A departing interface is already down, so no more of its packets are queued.
 * It stays valid until we return, so those that are queued must leave now.
 */
void
ipoption_link_departure(void *arg __unused, struct ifnet *ifp)
{
	if ((if_getflags(ifp) & IFF_RENAMING) != 0)
		return;
	/* The lock also waits for a closing socket to release its packets. */
	sx_xlock(&ipoption_config_sx);
	CURVNET_SET_QUIET(if_getvnet(ifp));
	ipoption_evict_packets(ifp, true);
	ipoption_pcbs_rebind(ifp, false);
	CURVNET_RESTORE();
	sx_xunlock(&ipoption_config_sx);
	NET_EPOCH_WAIT();
}

/* Whether a socket wants the membership messages of an interface. */
bool
ipoption_link_wants_membership(struct ifnet *ifp)
{
	struct ipoption_pcbinfo *pcbinfo;
	u_int family;

	NET_EPOCH_ASSERT();
	for (family = 0; family < nitems(V_ipoption_pcbinfos); family++) {
		pcbinfo = atomic_load_consume_ptr(&V_ipoption_pcbinfos[family]);
		if (pcbinfo != NULL && ipoption_table_wants_membership(
		    ipoption_table_get(pcbinfo), if_getindex(ifp)))
			return (true);
	}
	return (false);
}

void
ipoption_shutdown_vnet(struct vnet *vnet)
{
	struct ipoption_sock *sock;

	sx_xlock(&ipoption_config_sx);
	CURVNET_SET_QUIET(vnet);
	ipoption_evict_packets(NULL, false);
	CURVNET_RESTORE();
	LIST_FOREACH(sock, &ipoption_socks, all)
		if (sock->vnet == vnet)
			ipoption_pcb_leave(sock);
	sx_xunlock(&ipoption_config_sx);
}
