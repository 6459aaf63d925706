#!/usr/bin/env bash
# Unpack one of Debian's Pythons into a private folder, without root, and leave the system alone.
#
#   tools/debian_python.sh FOLDER SUITE ARCHITECTURE VERSION [--with-source]
#
# FOLDER/python then starts it with its own C library, under qemu-user if the architecture is
# foreign. --with-source adds FOLDER/source.
set -euo pipefail
mkdir -p "$1"
folder=$(realpath "$1") suite=$2 architecture=$3 version=$4
root=$folder/root apt=$folder/apt
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
: "${mirror:?Run apt-get update on a Debian system, or set DEBIAN_MIRROR}"

mkdir -p "$root" "$apt/lists/partial" "$apt/archives/partial"
touch "$apt/status"
entry="[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
echo "deb $entry" > "$apt/sources.list"
[ "${5-}" != --with-source ] || echo "deb-src $entry" >> "$apt/sources.list"
options=(
    -qq -o "Dir::State=$apt" -o "Dir::State::Status=$apt/status" -o "Dir::Cache=$apt"
    -o "Dir::Etc::SourceList=$apt/sources.list" -o Dir::Etc::SourceParts=-
    -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture"
    -o "APT::Sandbox::User=$(id -un)" -o Acquire::Languages=none -o Debug::NoLocking=1
)
apt-get "${options[@]}" update --error-on=any
apt-get "${options[@]}" install --yes --download-only --no-install-recommends \
    "python$version" "libpython$version-dev" libgomp1 libstdc++6
for package in "$apt"/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
if [ "${5-}" = --with-source ]; then
    (cd "$apt" && apt-get "${options[@]}" source --download-only "python$version")
    mkdir -p "$folder/source"
    tar -xf "$apt"/python*.orig.tar.?z -C "$folder/source" --strip-components 1
fi
rm -r "$apt"

# Python finds its virtual environment from the name that it was started by, so that is passed on.
loader=$(find "$root" -type f -name 'ld-linux-*.so.*' | sed -n 1p)
triplet=$(basename "$(dirname "$loader")")
emulator=
[ "$architecture" = "$(dpkg --print-architecture)" ] || emulator="qemu-${triplet%%-*}"
ln -sfn "python$version" "$root/usr/include/python"
ln -sfn "../$triplet" "$root/usr/include/python/$triplet"
cat > "$root/usr/bin/python" <<END
#!/bin/sh
exec $emulator "$loader" --library-path "$root/lib/$triplet:$root/usr/lib/$triplet" \\
    --argv0 "\$0" "$root/usr/bin/python$version" "\$@"
END
chmod +x "$root/usr/bin/python"
ln -sf root/usr/bin/python "$folder/python"
