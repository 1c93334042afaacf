# shellcheck shell=bash disable=SC2154 # kernels.sh has `cache` and `lock`.
# Debian's packages, downloaded and unpacked but never installed. kernels.sh sources this file.

# The stable release whose backports have the newest kernel.
newer_suite=trixie
apt_options=()

# The machine's own sources of Debian's packages, as lines of "URI SUITE".
debian_sources() {
  # shellcheck disable=SC2016 # These are apt's variables.
  apt-get indextargets --format '$(REPO_URI) $(RELEASE)' 'Origin: Debian' 'Component: main' |
    sort -u
}

# Where the machine gets its own release from.
debian_mirror() {
  local suite
  # shellcheck source=/dev/null
  suite=$(source /etc/os-release && echo "$VERSION_CODENAME")
  debian_sources | awk -v suite="$suite" '$2 == suite || $2 ~ /stable$/ { print $1; exit }'
}

# use_archive backports|arm64: for the rest of the calling subshell, apt reads a configuration and
# package lists of its own, in which no package is installed. The mirror is the machine's.
use_archive() {
  local dir=$cache/apt/$1 arch=amd64 preferred='' mirror sources
  lock "apt-$1"
  [[ $(debian_mirror) ]] || refresh_package_lists
  mirror=$(debian_mirror)
  [[ $mirror ]] || die "apt's sources name no mirror of Debian"
  if [[ $1 == arm64 ]]; then
    arch=arm64 sources=$(debian_sources)
  else
    preferred=$newer_suite-backports sources="$mirror $newer_suite"$'\n'"$mirror $preferred"
  fi
  mkdir -p "$dir/lists/partial"
  # shellcheck disable=SC2001
  sed 's|.*|deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] & main|' \
    <<<"$sources" >"$dir/sources.list"
  cat >"$dir/apt.conf" <<END
#clear APT::Update;
#clear APT::Architectures;
APT { Architecture "$arch"; Default-Release "$preferred"; Sandbox::User "root"; };
Dir::Etc { SourceList "$dir/sources.list"; SourceParts "/dev/null"; PreferencesParts "/dev/null"; };
Dir::State { Lists "$dir/lists"; status "/dev/null"; };
Dir::Cache "$dir" { pkgcache "packages.bin"; srcpkgcache ""; };
END
  apt_options=(-c "$dir/apt.conf")
  # Without a network, the lists of last time still name what the cache holds.
  apt-get "${apt_options[@]}" -qq update >&2 || true
}

# depends PACKAGE PATTERN: the dependencies of the newest PACKAGE that match.
depends() {
  { apt-cache "${apt_options[@]}" depends "$1" 2>/dev/null || true; } |
    awk -v want="$2" '$1 == "Depends:" && $2 ~ want { print $2 }'
}

# with_dependencies PACKAGE...: these and all that they need, after use_archive.
with_dependencies() {
  apt-get "${apt_options[@]}" -qq --simulate --no-install-recommends install "$@" |
    awk '$1 == "Inst" { print $2 }'
}

# download PACKAGE...: into the current folder. The mirrors drop superseded kernels, so stale
# package lists are the usual cause of a failure.
download() {
  apt-get "${apt_options[@]}" -qq -o APT::Sandbox::User=root download "$@" >&2
}

# unpack_packages FOLDER PACKAGE...
unpack_packages() (
  local dir=$1
  shift
  mkdir -p "$dir"
  work=$(mktemp -d "$cache/new.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  cd "$work" && download "$@" || exit
  # shellcheck disable=SC2016
  printf '%s\0' ./*.deb | xargs -0 -P "$(nproc)" -n1 bash -o pipefail -c \
    'dpkg-deb --fsys-tarfile "$1" | tar -xC "$0" --keep-directory-symlink --exclude=./usr/share' "$dir"
)

# run_in_place ROOT FOLDER...: makes the programs in these folders run on ROOT's own loader and
# libraries. Unlike a chroot, that needs no privilege.
run_in_place() {
  local libraries=$1/usr/lib/x86_64-linux-gnu file magic
  shift
  find "$@" -type f -perm -u+x ! -name '*.so*' ! -name '*.elf' | while read -r file; do
    magic=$(od -An -N4 -tx1 "$file")
    [[ $magic == ' 7f 45 4c 46' ]] || continue
    mv "$file" "$file.elf"
    # shellcheck disable=SC2016
    printf '#!/bin/sh\nexec %q --library-path %q --argv0 %q %q "$@"\n' \
      "$libraries/ld-linux-x86-64.so.2" "$libraries" "$file" "$file.elf" >"$file"
    chmod +x "$file"
  done
}
