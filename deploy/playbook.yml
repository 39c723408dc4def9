# ansible-playbook -i inventory.yml playbook.yml                       installs or updates
# ansible-playbook -i inventory.yml playbook.yml --check               says which hosts would change
# ansible-playbook -i inventory.yml playbook.yml -e srrw_state=absent  uninstalls
# Add --ask-become-pass where sudo asks for a password, as it does on Raspberry Pi OS.
- name: Roll out srrw
  hosts: srrw
  serial: 1 # A host that fails stops the roll-out, and the others keep the tokens alive.
  become: true
  gather_facts: false
  check_mode: false # Under --check it writes only temporary files, and the scripts only compare.
  vars:
    srrw_state: present
    srrw_options: "{{ ['--check'] * ansible_check_mode + ['--uninstall'] * (srrw_state == 'absent') }}"
  tasks:
    - name: Make a private folder on the host
      ansible.builtin.tempfile:
        state: directory
        suffix: .srrw
      register: staging
      changed_when: false
      ignore_unreachable: true

    - name: Run each bundle's own script
      when: staging is not unreachable
      block:
        - name: Make a private file here
          ansible.builtin.tempfile:
            suffix: .tar.gz
          register: archive
          changed_when: false
          delegate_to: localhost
          become: false

        - name: Pack this host's bundles
          ansible.builtin.command:
            argv: "{{ ['tar', '-chzf', archive.path, '-C', playbook_dir ~ '/..'] + srrw_bundles }}"
          changed_when: false
          delegate_to: localhost
          become: false

        - name: Copy and unpack them
          ansible.builtin.unarchive:
            src: "{{ archive.path }}"
            dest: "{{ staging.path }}"
          changed_when: false
          diff: false

        - name: Install or uninstall
          ansible.builtin.command:
            argv: "{{ ['sh', staging.path ~ '/' ~ item ~ '/install.sh'] + srrw_options }}"
          loop: "{{ srrw_bundles }}"
          register: script
          changed_when: "': unchanged' not in script.stdout"
      always:
        - name: Remove the archive
          ansible.builtin.file:
            path: "{{ archive.path }}"
            state: absent
          when: archive.path is defined
          changed_when: false
          delegate_to: localhost
          become: false

        - name: Remove the copies
          ansible.builtin.file:
            path: "{{ staging.path }}"
            state: absent
          changed_when: false

- name: Name the hosts that were left out
  hosts: srrw
  gather_facts: false
  tasks:
    - name: Fail for a host that could not be reached
      ansible.builtin.fail:
        msg: "{{ staging.msg }}"
      when: staging is unreachable
