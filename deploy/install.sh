#!/bin/sh
# Installs this bundle as the service srrw-@ROLE@. It is safe to run again.
#
#   sudo ./install.sh              install or update, and start
#   sudo ./install.sh --check      only say whether that would change anything
#   sudo ./install.sh --uninstall  remove all but the monitor's run folders and the nodes' state
#
# With a folder `wheels` beside this script, pip installs from there and needs no network.
set -eu

role=@ROLE@
service=srrw-$role
bundle=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)
home=/opt/srrw/$role
config=/etc/srrw/$role
unit=/etc/systemd/system/$service.service

fail() { echo "error: $*" >&2; exit 1; }
has_systemd() { [ -d /run/systemd/system ]; }

apt_install() {
  command -v apt-get >/dev/null || fail "install $1, and run this again."
  apt-get update --quiet
  DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends "$1"
}

# This and the next leave out the files that macOS adds to an archive or a folder.
same() { diff -r -x __pycache__ -x '._*' -x .DS_Store "$1" "$2" >/dev/null 2>&1; }

# Replaces a folder by a copy of another, unless the two are the same.
update() {
  same "$1" "$2" && return
  rm -rf "$2.new"
  (umask 077 && cp -R "$1" "$2.new")
  find "$2.new" -type f \( -name '._*' -o -name .DS_Store \) -delete
  rm -rf "$2"
  mv "$2.new" "$2"
  changed=yes
}

install_python() {
  python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "srrw needs Python 3.11 or later, as in Raspberry Pi OS 12 and Debian 12."
  if ! cmp -s "$bundle/requirements.txt" "$home/requirements.txt" || ! "$home/venv/bin/pip" check >/dev/null 2>&1; then
    python3 -m venv --clear "$home/venv"
    set -- --quiet --disable-pip-version-check --prefer-binary --requirement "$bundle/requirements.txt"
    [ ! -d "$bundle/wheels" ] || set -- "$@" --no-index --find-links "$bundle/wheels"
    "$home/venv/bin/pip" install "$@"
    echo "$home/code" >"$("$home/venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/srrw.pth"
    cp "$bundle/requirements.txt" "$home/requirements.txt"
    changed=yes
  fi
  update "$bundle/code" "$home/code"
  "$home/venv/bin/python" -m compileall -q "$home/code"
  chmod -R u=rwX,go=rX "$home"
}

# Ubuntu confines Mosquitto to /etc/mosquitto. Each profile includes a local file for additions.
# With "add" this lets it read our folder too, and with "remove" it takes that back.
apparmor_rule() {
  rule="$config/** r, # srrw"
  for name in mosquitto usr.sbin.mosquitto; do
    profile=/etc/apparmor.d/$name
    additions=/etc/apparmor.d/local/$name
    [ -e "$profile" ] || continue
    if grep -qsxF "$rule" "$additions"; then
      [ "$1" = remove ] || continue
      sed -i '/, # srrw$/d' "$additions"
    else
      [ "$1" = add ] || continue
      mkdir -p /etc/apparmor.d/local
      printf '\n%s\n' "$rule" >>"$additions"
      changed=yes
    fi
    if [ -d /sys/kernel/security/apparmor ]; then apparmor_parser --replace "$profile"; fi
  done
}

# The unit only lets the service past systemd. A device's file must let it in too, by its group.
join_device_groups() {
  groups=
  # shellcheck disable=SC2013 # A device's path has no spaces.
  for device in $(sed -n 's/^DeviceAllow=\(.*\) rw$/\1/p' "$bundle/$service.service"); do
    if ! group=$(stat -L -c %G "$device" 2>/dev/null); then
      echo "warning: there is no $device. Attach it, and run this again." >&2
    elif [ "$group" != root ] && [ "$group" != disk ]; then
      groups=${groups:+$groups,}$group
    elif [ "$(stat -L -c %A "$device" | cut -c 8)" != r ]; then
      echo "warning: $device belongs to $group. Give it another group by a udev rule." >&2
    fi
  done
  # Groups that were added by hand stay.
  before=$(id -G "$service")
  [ -z "$groups" ] || usermod --append --groups "$groups" "$service"
  [ "$(id -G "$service")" = "$before" ] || changed=yes
}

start() {
  if ! has_systemd; then
    echo "systemd is not running, so $service was not started."
    return
  fi
  systemctl daemon-reload
  systemctl enable --quiet "$service"
  if [ "$changed" = yes ]; then set -- restart; else set -- start; fi
  # The monitor may take minutes to write its summary when it stops.
  if [ "$role" = monitor ]; then set -- "$@" --no-block; fi
  systemctl "$@" "$service"
  echo "To follow its log: journalctl --follow --unit $service"
}

install_all() {
  changed=no
  umask 022
  id "$service" >/dev/null 2>&1 ||
    useradd --system --user-group --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin "$service"
  mkdir -p "$home" /etc/srrw /etc/systemd/system
  if [ "$role" = broker ]; then
    [ -x /usr/sbin/mosquitto ] || apt_install mosquitto
    apparmor_rule add
  else
    install_python
  fi
  join_device_groups
  update "$bundle/config" "$config"
  chown -R "$service:$service" "$config"
  chmod -R u=rwX,go= "$config"
  if ! cmp -s "$bundle/$service.service" "$unit"; then
    install -m 644 "$bundle/$service.service" "$unit"
    changed=yes
  fi
  start
  if [ "$changed" = yes ]; then echo "$service: installed"; else echo "$service: unchanged"; fi
}

is_installed() {
  same "$bundle/config" "$config" && same "$bundle/$service.service" "$unit" || return 1
  [ "$role" = broker ] ||
    { same "$bundle/code" "$home/code" && same "$bundle/requirements.txt" "$home/requirements.txt"; }
}

uninstall() {
  if has_systemd && [ -e "$unit" ]; then systemctl disable --quiet --now "$service"; fi
  rm -rf "$unit" "$home" "$config" "/var/cache/$service"
  if [ "$role" = broker ]; then apparmor_rule remove; fi
  rmdir /opt/srrw /etc/srrw 2>/dev/null || true
  if id "$service" >/dev/null 2>&1; then userdel "$service"; fi
  if has_systemd; then systemctl daemon-reload; fi
  echo "$service: removed"
}

[ "$(id -u)" = 0 ] || fail "run this as root: sudo $0"
case "$*" in
  "") install_all ;;
  --uninstall) uninstall ;;
  --check) if is_installed; then echo "$service: unchanged"; else echo "$service: to install"; fi ;;
  "--check --uninstall") if [ -e "$unit" ]; then echo "$service: to remove"; else echo "$service: unchanged"; fi ;;
  *) fail "the options are --check and --uninstall." ;;
esac
