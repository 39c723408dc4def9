# ansible-playbook -i inventory.yml playbook.yml                       installs or updates
# ansible-playbook -i inventory.yml playbook.yml -e srrw_state=absent  uninstalls
# Add --ask-become-pass where sudo asks for a password, as it does on Raspberry Pi OS.
- name: Roll out srrw
  hosts: srrw
  become: true
  gather_facts: false
  vars:
    srrw_state: present
  tasks:
    - name: Make a private folder for the bundles
      ansible.builtin.tempfile:
        state: directory
        suffix: .srrw
      register: staging
      changed_when: false

    - name: Run each bundle's own script
      block:
        - name: Copy this host's bundles
          ansible.builtin.copy:
            src: "{{ playbook_dir }}/../{{ item }}/"
            dest: "{{ staging.path }}/{{ item }}/"
            mode: preserve
          loop: "{{ srrw_bundles }}"
          changed_when: false
          diff: false # They hold keys.

        - name: Install or uninstall
          ansible.builtin.command:
            argv: "{{ ['sh', staging.path ~ '/' ~ item ~ '/install.sh'] + (['--uninstall'] if srrw_state == 'absent' else []) }}"
          loop: "{{ srrw_bundles }}"
          register: script
          changed_when: "': unchanged' not in script.stdout"
      always:
        - name: Remove the copies
          ansible.builtin.file:
            path: "{{ staging.path }}"
            state: absent
          changed_when: false
