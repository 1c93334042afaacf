{
  "targets": [
    {
      "target_name": "ipoption",
      "conditions": [
        ["OS=='linux' or OS=='freebsd'", {
          "dependencies": ["<!(node -p \"require('node-addon-api').targets\"):node_addon_api"],
          "defines": ["NAPI_VERSION=9", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
          "cflags": ["-fvisibility=hidden"],
          "sources": [
            "native/addon.cc",
            "native/convert.cc",
            "native/device.cc",
            "native/handle.cc",
            "native/poller.cc",
            "native/routing.cc",
            "native/routing_table.cc"
          ]
        }, {
          "type": "none"
        }],
        # FreeBSD's Node uses the ports' libuv, and has no uv.h among its own headers.
        ["OS=='freebsd'", {
          "include_dirs": ["/usr/local/include"],
          "sources": ["native/netlink/message.cc", "native/netlink/socket.cc", "native/routing_freebsd.cc"]
        }],
        ["OS=='linux'", {
          "dependencies": ["nfqueue", "guardian"],
          "sources": [
            "native/nfqueue/backend.cc",
            "native/nfqueue/process/guardian_link.cc",
            "native/nfqueue/process/worker.cc"
          ],
          "cflags": ["-Wa,-I<(PRODUCT_DIR)"],
          # A fresh copy is compiled again whenever the guardian has changed.
          "actions": [{
            "action_name": "embed_guardian",
            "inputs": ["<(PRODUCT_DIR)/guardian", "native/nfqueue/process/guardian_program.cc"],
            "outputs": ["<(INTERMEDIATE_DIR)/guardian_program.cc"],
            "action": ["cp", "native/nfqueue/process/guardian_program.cc", "<@(_outputs)"],
            "process_outputs_as_sources": 1
          }]
        }]
      ]
    }
  ],
  "conditions": [
    ["OS=='linux'", {
      "targets": [
        {
          "target_name": "nfqueue",
          "type": "static_library",
          "cflags": ["-fvisibility=hidden", "-ffunction-sections"],
          "sources": ["native/netlink/message.cc", "native/netlink/socket.cc", "native/nfqueue/all.cc"]
        },
        {
          "target_name": "guardian",
          "type": "executable",
          "dependencies": ["nfqueue"],
          "ldflags": ["-s", "-Wl,--gc-sections"],
          "sources": ["native/nfqueue/guardian/all.cc"]
        }
      ]
    }]
  ]
}
