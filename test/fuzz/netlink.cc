// Every parser of the nfqueue back end on any datagram.
#include <linux/netlink.h>

#include "../../native/nfqueue/netlink/parse.h"
#include "require.h"

using namespace ipoption::nfqueue;

namespace {

bool Within(Bytes part, Bytes whole) {
  return !part.size || (part.begin() >= whole.begin() && part.end() <= whole.end());
}

void Parse(const Message& message) {
  REQUIRE(ParseOutcome(message).value_or(0) >= 0);
  if (Packet packet; ParsePacket(message, packet)) {
    REQUIRE(Within(packet.data, message.body) && Within(packet.connection, message.body));
    REQUIRE(packet.family == 0 || packet.family == 4 || packet.family == 6);
    REQUIRE(packet.direction <= 2 && (!packet.held || packet.direction == 0));
  }
  if (auto link = ParseLink(message)) REQUIRE(link->ifindex && !(link->up && link->removed));
  if (auto news = ParseForwarding(message)) REQUIRE(news->family == 4 || news->family == 6);
  if (auto table = ParseTable(message)) REQUIRE(table->family);
  REQUIRE(Within(ParseConnection(message.body).reply.destination, message.body));
  IsMiss(message);
  ParsePvid(message);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const Bytes datagram(data, size);
  Bytes rest = datagram;
  for (Message message; NextMessage(rest, message);) {
    REQUIRE(Within(message.body, datagram) && Within(rest, datagram));
    // In memory of its own, so that reading into the next message is caught too.
    Buffer body(message.body.begin(), message.body.end());
    Parse({message.type, message.sequence, body});
  }

  // The same bytes as one message's body, as it is and as the value of each attribute in turn.
  uint16_t type = datagram.As<uint16_t>();
  Parse({type, 0, datagram.From(2)});
  Bytes value = datagram.From(2);
  for (uint16_t attribute = 1; attribute <= 11; attribute++) {
    Buffer body = {2, 0, 0, 0};
    Append(body, BytesOf(nlattr{static_cast<uint16_t>(sizeof(nlattr) + value.size), attribute}));
    Append(body, value);
    Parse({type, 0, body});
  }
  return 0;
}
