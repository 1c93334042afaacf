# shellcheck shell=bash
# Guest kernels and the module built for them, cached outside the checkout. Source this file.
#
# A kernel is a folder that holds vmlinux, release, lib/modules/RELEASE, build (its headers) and
# boot/ (the modules that mount the root, numbered in load order). One of a newer Debian has its
# compiler in usr/bin. It is complete once `release` exists. Each step holds a lock, so that several
# checkouts can share the cache.

checkout=$(cd "${BASH_SOURCE[0]%/*}/../.." && pwd -P)
cache=$(realpath -m "${IPOPTION_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pf-ipoption}")
PATH=$PATH:/usr/sbin:/sbin
shopt -s inherit_errexit

# shellcheck source=scripts/debian.sh
source "$checkout/scripts/debian.sh"
# shellcheck source=test/rig/archive.sh
source "$checkout/test/rig/archive.sh"

# shellcheck disable=SC2034 # For those that source this file.
{
  kernel_packages=(gcc gcc-12 kmod libelf1 make pahole xz-utils zstd)
  guest_packages=(cpio qemu-system-x86)
}

# lock NAME: held until the calling subshell ends.
lock() {
  local fd
  mkdir -p "$cache/locks"
  exec {fd}>"$cache/locks/$1"
  flock "$fd"
}

# stock_release NAME: the release that Debian's meta package for that kernel stands for.
stock_release() {
  local meta image
  case $1 in
    newest) meta=amd64 ;;
    rt) meta=rt-amd64 ;;
    arm64) meta=6.12-arm64 ;;
    # Debian's own series has no version in the name of its meta package.
    *) [[ $(depends linux-image-amd64 "^linux-image-$1[.]") ]] && meta=amd64 || meta=$1-amd64 ;;
  esac
  image=$(depends "linux-image-$meta" '^linux-image-[0-9]')
  echo "${image#linux-image-}"
}

# Prints the path of a static busybox. Installing the package would replace the host's own busybox.
static_busybox() (
  lock busybox
  if [[ ! -e $cache/busybox ]]; then
    say "Fetching busybox-static into $cache"
    local root=$cache/busybox.new
    unpack_packages "$root" busybox-static ||
      { refresh_package_lists && unpack_packages "$root" busybox-static; }
    mv "$(find "$root" -path '*/bin/busybox')" "$cache/busybox"
    rm -rf "$root"
  fi
  echo "$cache/busybox"
)

# Prints the root of an arm64 guest, which cannot run the host's programs.
arm64_root() (
  local wanted=(base-passwd busybox-static coreutils dash ethtool grep iproute2 iputils-ping kmod
    libatomic1 libstdc++6 netbase nftables util-linux)
  local root name names
  root=$cache/root-arm64-$(sha256sum <<<"${wanted[*]}" | cut -c-16)
  lock root-arm64
  if [[ ! -e $root ]]; then
    say "Fetching Debian's programs for arm64 into $root"
    use_archive arm64
    rm -rf "$root.new"
    mkdir -p "$root.new"/{dev,proc,run,sys,tmp,var/tmp}
    chmod 1777 "$root.new"/{tmp,var/tmp}
    for name in bin lib sbin; do
      mkdir -p "$root.new/usr/$name" && ln -s "usr/$name" "$root.new/$name"
    done
    mapfile -t names < <(with_dependencies "${wanted[@]}")
    unpack_packages "$root.new" "${names[@]}"
    mv "$root.new" "$root"
  fi
  echo "$root"
)

# finish_kernel FOLDER RELEASE
finish_kernel() {
  local dir=$1 release=$2 file n=10
  ln -sfn "$dir/build" "$dir/lib/modules/$release/build"
  depmod -b "$dir" "$release"
  mkdir -p "$dir/boot"
  modprobe -C /dev/null -d "$dir" -S "$release" -a --show-depends \
    virtio_pci virtio_console 9pnet_virtio 9p overlay |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
    while read -r file; do cp "$file" "$dir/boot/$((n++))-${file##*/}"; done
  echo "$release" >"$dir/release"
}

# Keeps the network stack and what it needs of the thousands of modules, uncompressed: an
# emulated CPU takes long over xz.
keep_modules() {
  local from=$1 to=$2
  mkdir -p "$to"
  (
    cd "$from" || exit
    shopt -s nullglob
    cp -al --parents modules.builtin* modules.order kernel/{arch,crypto,lib,net} \
      kernel/fs/{9p,netfs,fscach[e],overlayfs} kernel/drivers/{virtio,char/virtio_consol[e]*} \
      kernel/drivers/net/{*.ko*,bonding,ipvlan,vxlan} "$to"
  )
  find "$to" -name '*.ko.xz' -print0 | xargs -0r -P "$(nproc)" -n 100 xz -df
}

# QEMU can start the bare ELF image (PVH), which saves the guest seconds of decompressing. The x86
# boot protocol's header says where it is; four bytes of length follow the compressed stream.
extract_vmlinux() {
  local sectors offset length tool=xz
  read -r sectors < <(od -An -tu1 -j497 -N1 "$1")
  read -r offset length < <(od -An -tu4 -j584 -N8 "$1")
  offset=$(((sectors + 1) * 512 + offset))
  [[ $(od -An -tx1 -j"$offset" -N4 "$1") != ' 28 b5 2f fd' ]] || tool=zstd
  dd if="$1" iflag=skip_bytes,count_bytes bs=1M skip="$offset" count=$((length - 4)) status=none |
    "$tool" -dc
}

# A newer Debian's kernel is built by that Debian's compiler, and its build tools need its libraries.
unpack_compiler() {
  local dir=$1 release=$2 names
  mapfile -t names < <(with_dependencies "linux-headers-$release" |
    grep -Ev '^(linux-|debconf$|lib[a-z]+san[0-9]+$)')
  unpack_packages "$dir" "${names[@]}"
  run_in_place "$dir" "$dir"/usr/{bin,libexec,lib/linux-kbuild-*}
}

unpack_stock() {
  local dir=$1 release=$2 parts kbuild image
  say "Fetching Debian's kernel $release and its headers into $dir"
  rm -rf "$dir"
  kbuild=$(depends "linux-headers-$release" '^linux-kbuild-')
  mapfile -t parts < <(
    depends "linux-image-$release" '^linux-(base|binary|modules)-[0-9]'
    depends "linux-headers-$release" '^linux-headers-'
  )
  unpack_packages "$dir/root" "linux-image-$release" "linux-headers-$release" "${parts[@]}" ||
    die "cannot download kernel $release: run apt-get update, then try again"
  cd "$dir" || exit
  image=$(find root -type f -name 'vmlinuz*')
  if [[ $release == *-arm64 ]]; then
    mv "$image" vmlinux
    # The build tools run on the host.
    apt_options=()
  else
    extract_vmlinux "$image" >vmlinux
  fi
  keep_modules "$(dirname "$(find root -name modules.order)")" "$dir/lib/modules/$release"
  rm -rf root/usr/lib/modules
  mv root/usr usr
  rm -rf root
  unpack_packages "$dir" "$kbuild"
  ((${#apt_options[@]} == 0)) || unpack_compiler "$dir" "$release"
  # The headers expect to be in /usr/src.
  sed -i "s|/usr/src/|$dir/usr/src/|g" "usr/src/linux-headers-$release/Makefile"
  ln -s "usr/src/linux-headers-$release" build
  finish_kernel "$dir" "$release"
}

# stock_kernel NAME: prints the folder of the newest such kernel that the package lists name.
stock_kernel() (
  local name=$1 link=$cache/kernels/$1 release
  lock "kernel-$name"
  if [[ ! -e $link/release || /var/lib/apt/lists -nt $link.checked ]]; then
    case $name in
      newest | rt) use_archive backports ;;
      arm64) use_archive arm64 ;;
      *) [[ -e $link/release || $(stock_release "$name") ]] || refresh_package_lists ;;
    esac
    release=$(stock_release "$name")
    if [[ $release ]]; then
      [[ -e $cache/kernels/$release/release ]] || unpack_stock "$cache/kernels/$release" "$release"
      ln -sfn "$release" "$link"
    fi
    [[ -e $link/release ]] || die "apt knows no image for the kernel $name (Debian 12 has 6.1 and 6.12)"
    touch "$link.checked"
  fi
  realpath "$link"
)

# unpack_source FOLDER [FILE...]: Debian's newest Linux 6.12 source, or only those files of it.
unpack_source() (
  local dir=$1 package=linux-source-6.12 work=$1.new
  shift
  say "Fetching $package into $dir"
  rm -rf "$work"
  mkdir -p "$work" && cd "$work" || exit
  download "$package" || { refresh_package_lists && download "$package"; } || exit
  dpkg-deb -x ./*.deb . && tar -xf "usr/src/$package.tar.xz" "${@/#/$package/}" &&
    mv "$package" "$dir" && rm -rf "$work"
)

# copy_module_sources FOLDER
copy_module_sources() (
  mkdir -p "$1"
  cd "$checkout/kernel" || exit
  find common include linux -type f \( -name '*.[ch]' -o -name Kbuild -o -name Makefile \) \
    ! -name '*.mod.c' -exec cp --parents -t "$1" {} +
)

# sync_folder FROM TO: copies only the files that differ, so that make rebuilds only those.
sync_folder() {
  local file
  mkdir -p "$2"
  (cd "$2" && find . -name '*.[ch]' ! -name '*.mod.c') | while read -r file; do
    [[ -e $1/$file ]] || rm "$2/$file"
  done
  (cd "$1" && find . -type f) | while read -r file; do
    cmp -s "$1/$file" "$2/$file" || install -D -m 644 "$1/$file" "$2/$file"
  done
}

# make_for KERNEL_FOLDER ARGUMENT...: make, with that kernel's compiler.
make_for() {
  PATH=$1/usr/bin:$PATH make -s -k -j"$(nproc)" KCFLAGS=-Werror CONFIG_DEBUG_INFO_BTF_MODULES= "${@:2}"
}

# build_module KERNEL_FOLDER: prints the path of ipoption.ko, built from the checkout as it is now.
build_module() (
  local kernel=$1 tree=$1/module snapshot sum dir
  snapshot=$(mktemp -d)
  trap 'rm -rf "$snapshot"' EXIT
  copy_module_sources "$snapshot"
  sum=$(cd "$snapshot" && find . -type f | LC_ALL=C sort | xargs sha256sum | sha256sum)
  dir=$kernel/built/${sum:0:16}
  [[ -e $dir/ipoption.ko ]] || lock "module-${kernel##*/}"
  if [[ ! -e $dir/ipoption.ko ]]; then
    say "Building the module for $(<"$kernel/release")"
    sync_folder "$snapshot" "$tree"
    # Linking again repeats the warnings of modpost; those of the compiler leave no object.
    rm -f "$tree"/linux/{ipoption.o,ipoption.ko,Module.symvers}
    if ! make_for "$kernel" -C "$tree/linux" KDIR="$kernel/build" >"$tree/log" 2>&1 ||
      grep -qi 'warning:' "$tree/log"; then
      sed "s|$tree|kernel|g" "$tree/log" >&2
      sed -n 's/^\(.*\.o\): warning: objtool.*/\1/p' "$tree/log" | xargs -r rm -f
      die "the module does not build cleanly for $(<"$kernel/release")"
    fi
    mkdir -p "$dir"
    mv "$tree/linux/ipoption.ko" "$dir"
    find "$kernel/built" -mindepth 1 -maxdepth 1 -mtime +7 -exec rm -rf {} +
  fi
  touch "$dir"
  echo "$dir/ipoption.ko"
)

# build_retranslate KERNEL_FOLDER: prints the path of retranslate.ko.
build_retranslate() (
  local kernel=$1 source=$checkout/test/rig/retranslate.c dir
  dir=$kernel/retranslate/$(sha256sum <"$source" | cut -c-16)
  lock "retranslate-${kernel##*/}"
  if [[ ! -e $dir/complete ]]; then
    install -D -m 644 -t "$dir" "$source"
    echo 'obj-m := retranslate.o' >"$dir/Kbuild"
    make_for "$kernel" -C "$kernel/build" M="$dir" >&2 || die "cannot build $source"
    touch "$dir/complete"
  fi
  echo "$dir/retranslate.ko"
)
