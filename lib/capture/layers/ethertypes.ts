// Ethernet types. They name what follows any header, whether or not Ethernet is near.

export const ETHERTYPE = {
  ipv4: 0x0800,
  arp: 0x0806,
  /** A whole Ethernet frame. */
  ethernet: 0x6558,
  frameRelay: 0x6559,
  ipv6: 0x86dd,
  ppp: 0x880b,
  mpls: 0x8847,
  mplsMulticast: 0x8848,
  pppoe: 0x8864,
  llc: 0x8870,
  nsh: 0x894f,
} as const

/** In place of a type, anything less is the length of an LLC frame. */
export const ETHERTYPE_MIN = 0x0600

/** Either family. As after the two types above, the header's own version decides. */
export const IP = ETHERTYPE.ipv4

export const VLAN_TYPES: readonly number[] = [0x8100, 0x88a8, 0x9100, 0x9200, 0x9300]

/** Protocols that carry no IP, so that their frames are not reported as skipped. */
export const WITHOUT_IP: ReadonlySet<number> = new Set([
  // ARP, RARP and NHRP.
  ...[ETHERTYPE.arp, 0x8035, 0x2001],
  // Bridges and links: CDP, MSRP, IS-IS, spanning tree, pause, LACP, PPPoE discovery, EAPOL, LLDP,
  // LLTD, MRP, MVRP, MMRP, PTP, CFM, ECP, loop tests and their vendors' kin.
  ...[0x2000, 0x22ea, 0x22f4, 0x8181, 0x8808, 0x8809, 0x8863, 0x888e, 0x88c7, 0x88cc, 0x88d9],
  ...[0x88e3, 0x88f5, 0x88f6, 0x88f7, 0x8902, 0x8940, 0x8942, 0x9000, 0x9001, 0x9002, 0x9003],
  ...[0x0842, 0x8102, 0x8103, 0x8133, 0x872d, 0x886d, 0x886f, 0x88b4, 0x88b7, 0x88ee, 0x88f8],
  ...[0x88fb, 0x890d, 0x8917],
  // Other network layers: XNS, VINES, DEC, AppleTalk, SNA, IPX, TIPC and OSI.
  ...[0x0600, 0x0bad, 0x0baf, 0x6001, 0x6002, 0x6003, 0x6004, 0x6007, 0x8038, 0x809b, 0x80f3],
  ...[0x80d5, 0x8137, 0x8138, 0x88ca, 0xfefe],
  // Storage, automation, audio and video, and power-line networks.
  ...[0x88a2, 0x8906, 0x8914, 0x8915, 0x80e1, 0x8892, 0x88a4, 0x88ab, 0x88b8, 0x88b9, 0x88ba],
  ...[0x88cd, 0x22f0, 0x88d8, 0xaefe, 0x886c, 0x887b, 0x88e1, 0x8912, 0x893a],
])
