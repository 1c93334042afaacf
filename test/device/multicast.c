// A multicast routing daemon. Both systems have the same socket options for it.
#include "harness.h"

#ifdef __linux__
#include <linux/mroute.h>
#include <linux/mroute6.h>
#else
// clang-format off
#include <sys/param.h>
#include <sys/module.h>
#include <netinet/in.h>
#include <netinet/ip_mroute.h>
#include <netinet6/ip6_mroute.h>
// clang-format on
#endif

#define SET(fd, level, name, value) CHECK(setsockopt(fd, level, name, &value, sizeof(value)) == 0)

int group_route(void) {
#ifdef __FreeBSD__
  if (modfind(family == 4 ? "ip_mroute" : "ip6_mroute") < 0) skip("ip_mroute is not loaded");
#endif
  int on = 1;
  if (family == 4) {
    int fd = track(socket(AF_INET, SOCK_RAW, IPPROTO_IGMP));
    struct mfcctl route = {.mfcc_parent = A, .mfcc_ttls = {[B] = 1}};
    SET(fd, IPPROTO_IP, MRT_INIT, on);
    for (enum wire wire = A; wire <= B; wire++) {
      struct vifctl link = {.vifc_vifi = wire, .vifc_threshold = 1};
      memcpy(&link.vifc_lcl_addr, address(wire == A ? ROUTER_A : ROUTER_B), 4);
      SET(fd, IPPROTO_IP, MRT_ADD_VIF, link);
    }
    memcpy(&route.mfcc_origin, address(HOST_A), 4);
    memcpy(&route.mfcc_mcastgrp, address(GROUP), 4);
    SET(fd, IPPROTO_IP, MRT_ADD_MFC, route);
    return fd;
  }
  int fd = track(socket(AF_INET6, SOCK_RAW, IPPROTO_ICMPV6));
  struct mf6cctl route = {.mf6cc_parent = A, .mf6cc_ifset = {{1 << B}}};
  SET(fd, IPPROTO_IPV6, MRT6_INIT, on);
  for (enum wire wire = A; wire <= B; wire++) {
    struct mif6ctl link = {.mif6c_mifi = wire, .mif6c_pifi = (uint16_t)link_index(wire)};
    SET(fd, IPPROTO_IPV6, MRT6_ADD_MIF, link);
  }
  memcpy(&route.mf6cc_origin.sin6_addr, address(HOST_A), 16);
  memcpy(&route.mf6cc_mcastgrp.sin6_addr, address(GROUP), 16);
  SET(fd, IPPROTO_IPV6, MRT6_ADD_MFC, route);
  return fd;
}
