/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* What a configuration means: whether it is valid, and which packets it selects. */
#ifndef IPOPTION_FILTER_H
#define IPOPTION_FILTER_H

#include "classify.h"

/* ipoption_filter.ifindex while no link has the configuration's .ifname. */
#define IPOPTION_NO_LINK	0xffffffffU

/* The part of a configuration that selects packets. */
struct ipoption_filter {
	struct ipoption_bitmap types;	/* option types that match by themselves */
	struct ipoption_bitmap chains;	/* .types, plus router alert for RSVP and RTCP */
	uint32_t flags;
	uint32_t ifindex;
	uint32_t protocols[8];
	uint32_t listens[8];		/* the protocols of LISTEN */
	uint16_t alerts[IPOPTION_ALERTS_MAX];
	uint32_t alert_count;
	uint32_t family;
};

static inline void ipoption_config_listens(const struct ipoption_config *config, uint32_t *set)
{
	uint32_t listed = IPOPTION_F_LISTEN | IPOPTION_F_PROTOCOLS;
	uint32_t i;

	for (i = 0; i < 8; i++)
		set[i] = (config->flags & listed) == listed ? config->protocols[i] : 0;
	if ((config->flags & IPOPTION_F_LISTEN) && (config->flags & IPOPTION_F_RSVP))
		IPOPTION_SET_ADD(set, IPOPTION_PROTO_RSVP);
}

static inline int ipoption_listen_valid(const struct ipoption_config *config)
{
	uint32_t set[8];
	uint32_t any = 0;
	uint32_t i;

	ipoption_config_listens(config, set);
	for (i = 0; i < 8; i++)
		any |= set[i];
	return any && !IPOPTION_SET_HAS(set, IPOPTION_PROTO_TCP) &&
	       !IPOPTION_SET_HAS(set, IPOPTION_PROTO_UDP) &&
	       !IPOPTION_SET_HAS(set, IPOPTION_PROTO_ICMP) &&
	       !IPOPTION_SET_HAS(set, IPOPTION_PROTO_ICMP6);
}

static inline int ipoption_name_padded(const char *name, uint32_t size)
{
	uint32_t i;

	for (i = 1; i < size; i++)
		if (name[i] && (!name[i - 1] || i == size - 1))
			return 0;
	return 1;
}

/* Checks everything but .abi, which has an error of its own. */
static inline int ipoption_config_valid(const struct ipoption_config *config)
{
	uint32_t i;

	for (i = 0; i < sizeof(config->reserved) / sizeof(config->reserved[0]); i++)
		if (config->reserved[i])
			return 0;
	return !(config->flags & ~(uint32_t)IPOPTION_F_ALL) &&
	       ipoption_name_padded(config->group, IPOPTION_GROUP_SIZE) &&
	       ipoption_name_padded(config->ifname, IPOPTION_IFNAME_SIZE) &&
	       (config->flags & IPOPTION_F_IFNAME ? config->ifname[0] && !config->ifindex :
						    !config->ifname[0]) &&
	       (!(config->flags & IPOPTION_F_LISTEN) || ipoption_listen_valid(config)) &&
	       (config->family == 4 || config->family == 6) &&
	       config->alert_count <= IPOPTION_ALERTS_MAX &&
	       config->ifindex <= 0x7fffffff &&
	       config->hold_ms >= 1 && config->hold_ms <= IPOPTION_HOLD_MS_MAX &&
	       config->queue_bytes >= IPOPTION_QUEUE_BYTES_MIN &&
	       config->queue_bytes <= IPOPTION_QUEUE_BYTES_MAX &&
	       config->rate <= IPOPTION_RATE_MAX && config->burst <= IPOPTION_RATE_MAX &&
	       (!config->rate || config->burst) && !(config->types[0] & 3);
}

/*
 * Writes every byte, and the struct has no padding, so memcmp() can compare two filters. With
 * IPOPTION_F_IFNAME the caller keeps .ifindex up to date.
 */
static inline void ipoption_filter_init(struct ipoption_filter *filter,
					const struct ipoption_config *config)
{
	uint32_t i;

	for (i = 0; i < 4; i++)
		filter->types.word[i] = (uint64_t)config->types[2 * i + 1] << 32 |
					config->types[2 * i];
	if (config->flags & IPOPTION_F_ANY)
		ipoption_bitmap_add(&filter->types, IPOPTION_TYPE_ANY);
	filter->chains = filter->types;
	if (config->flags & (IPOPTION_F_RSVP | IPOPTION_F_RTCP))
		ipoption_bitmap_add(&filter->chains,
				    config->family == 4 ? IPOPTION_TYPE_RA4 : IPOPTION_TYPE_RA6);
	filter->flags = config->flags;
	filter->ifindex = config->flags & IPOPTION_F_IFNAME ? IPOPTION_NO_LINK : config->ifindex;
	ipoption_config_listens(config, filter->listens);
	for (i = 0; i < 8; i++)
		filter->protocols[i] =
			config->flags & IPOPTION_F_PROTOCOLS ? config->protocols[i] : ~0U;
	for (i = 0; i < IPOPTION_ALERTS_MAX; i++)
		filter->alerts[i] = i < config->alert_count ? config->alerts[i] : 0;
	filter->alert_count = config->alert_count;
	filter->family = config->family;
}

static inline int ipoption_filter_on_link(const struct ipoption_filter *filter, uint32_t ifindex)
{
	return !filter->ifindex || filter->ifindex == ifindex;
}

static inline int ipoption_filter_admits(const struct ipoption_filter *filter,
					 const struct ipoption_class *cls, uint32_t ifindex)
{
	uint32_t i;

	if (!ipoption_filter_on_link(filter, ifindex))
		return 0;
	if (!filter->alert_count)
		return 1;
	if (!(cls->flags & IPOPTION_C_ALERT_VALUE))
		return 0;
	for (i = 0; i < filter->alert_count; i++)
		if (filter->alerts[i] == cls->alert)
			return 1;
	return 0;
}

/* Whether the packet is of a type that the filter names. */
static inline int ipoption_filter_selects(const struct ipoption_filter *filter,
					  const struct ipoption_class *cls)
{
	return (filter->flags & cls->flags &
		(IPOPTION_C_RSVP | IPOPTION_C_RTCP | IPOPTION_C_MEMBERSHIP)) ||
	       ipoption_bitmap_meets(&filter->types, &cls->types);
}

/* Whether the packet matches. Direction and mode are for the caller to check. */
static inline int ipoption_filter_matches(const struct ipoption_filter *filter,
					  const struct ipoption_class *cls, uint32_t ifindex)
{
	return ipoption_filter_selects(filter, cls) &&
	       IPOPTION_SET_HAS(filter->protocols, cls->protocol) &&
	       ipoption_filter_admits(filter, cls, ifindex);
}

/* Whether a membership message is copied when it arrives on a link. */
static inline int ipoption_filter_wants_membership(const struct ipoption_filter *filter,
					    const struct ipoption_class *cls, uint32_t ifindex)
{
	return (filter->flags & cls->flags & IPOPTION_C_MEMBERSHIP) &&
	       ipoption_filter_matches(filter, cls, ifindex);
}

/* Whether LISTEN selects a packet that is delivered to the node. */
static inline int ipoption_filter_listens(const struct ipoption_filter *filter,
					  const struct ipoption_class *cls, uint32_t ifindex)
{
	return IPOPTION_SET_HAS(filter->listens, cls->protocol) &&
	       ipoption_filter_on_link(filter, ifindex);
}

/* Whether a local packet is copied, unless it was already as a membership message. */
static inline int ipoption_filter_copies_local(const struct ipoption_filter *filter,
					       const struct ipoption_class *cls,
					       uint32_t ifindex, uint32_t direction)
{
	if (direction == IPOPTION_IN) {
		if (ipoption_filter_wants_membership(filter, cls, ifindex))
			return 0;
		if (ipoption_filter_listens(filter, cls, ifindex))
			return 1;
	}
	return (filter->flags & IPOPTION_F_RECVLOCAL) &&
	       (ipoption_filter_matches(filter, cls, ifindex) ||
		ipoption_filter_listens(filter, cls, ifindex));
}

/*
 * Whether a fragment may be part of a message that this filter wants whole.
 * Every fragment of a datagram must get the same answer, so this uses only what
 * they all carry. Later ones do not show whether UDP is RTCP, nor what follows
 * an IPv6 extension header in the fragmented part.
 */
static inline int ipoption_filter_reassembles(const struct ipoption_filter *filter,
					      const struct ipoption_class *cls, uint32_t ifindex)
{
	uint32_t protocol = cls->fragment_protocol;
	uint32_t may_be = 0;

	if (protocol == IPOPTION_PROTO_RSVP)
		may_be = IPOPTION_F_RSVP;
	else if (protocol == IPOPTION_PROTO_UDP)
		may_be = IPOPTION_F_RTCP;
	else if (filter->family == 6 &&
		 (protocol == IPOPTION_PROTO_DSTOPTS || protocol == IPOPTION_PROTO_AH))
		may_be = IPOPTION_F_RSVP | IPOPTION_F_RTCP;
	return (filter->flags & may_be) && !(filter->flags & IPOPTION_F_COPY) && cls->alert_at &&
	       ipoption_filter_admits(filter, cls, ifindex);
}

/* A token bucket, stored as the time at which it will be full again. */
struct ipoption_limiter {
	uint64_t interval_ns;	/* 0 for no limit */
	uint64_t depth_ns;
	uint64_t full_at_ns;
};

static inline void ipoption_limiter_set(struct ipoption_limiter *limiter,
					const struct ipoption_config *config)
{
	uint64_t interval = config->rate ? (1000000000U + config->rate - 1) / config->rate : 0;

	if (interval != limiter->interval_ns)
		limiter->full_at_ns = 0;
	limiter->interval_ns = interval;
	limiter->depth_ns = interval * config->burst;
}

/* @now_ns is monotonic. */
static inline int ipoption_limiter_take(struct ipoption_limiter *limiter, uint64_t now_ns)
{
	uint64_t from = limiter->full_at_ns > now_ns ? limiter->full_at_ns : now_ns;

	if (from + limiter->interval_ns - now_ns > limiter->depth_ns)
		return 0;
	limiter->full_at_ns = from + limiter->interval_ns;
	return 1;
}

#endif /* IPOPTION_FILTER_H */
