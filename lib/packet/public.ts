// What the package exports from this folder.
export { formatAddress, parseAddress } from './address.js'
export { buildPacket, type ExtensionHeaderInit, type PacketInit } from './build-packet.js'
export { internetChecksum } from './bytes.js'
export { decodeOptions } from './decode-options.js'
export { decodePacket, type DecodedPacket, type ExtensionHeader } from './decode-packet.js'
export { PacketError } from './errors.js'
export type { OptionTypeName } from './filter.js'
export type { DecodedHopByHop } from './hop-by-hop.js'
export type { IoamNode } from './ioam.js'
export { buildIgmp, buildMld, decodeIgmp, decodeMld } from './membership.js'
export type {
  GroupRecord,
  IgmpMessage,
  IgmpMessageInit,
  MldAddresses,
  MldMessage,
  MldMessageInit,
} from './membership.js'
export type {
  CalipsoOption,
  CipsoOption,
  CipsoTag,
  ExtendedSecurityOption,
  IpOption,
  IpOptionInit,
  JumboOption,
  MalformedOption,
  MtuOption,
  PaddingOption,
  PadNOption,
  QuickStartOption,
  Rfc791SecurityOption,
  RouteOption,
  RouterAlertOption,
  SecurityOption,
  StreamIdOption,
  TimestampEntry,
  TimestampOption,
  TracerouteOption,
  UnknownOption,
} from './option-types.js'
export { decodeRtcp, type RtcpPacket, type RtcpReport } from './rtcp.js'
export { signRsvp, verifyRsvp, type RsvpKey, type RsvpSignOptions } from './rsvp/integrity.js'
export { buildRsvp, buildRsvpBundle, decodeRsvp, decodeRsvpMessages } from './rsvp/message.js'
export type { RsvpBundleOptions, RsvpMessage, RsvpMessageInit } from './rsvp/message.js'
export { RsvpMessageType } from './rsvp/names.js'
export { decodeRsvpObject } from './rsvp/object.js'
export type {
  RsvpAdspecFragment,
  RsvpExplicitSubobject,
  RsvpInterfaceTlv,
  RsvpObject,
  RsvpObjectInit,
  RsvpObjectName,
  RsvpObjectOf,
  RsvpRecordedSubobject,
  TypedRsvpObject,
} from './rsvp/types.js'
export type { IcmpInit, TcpInit, UdpInit } from './transport.js'
