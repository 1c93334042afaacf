import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'

export default defineConfig(
  {
    ignores: [
      'dist',
      'out',
      '**/build',
      'prebuilds',
      '.tap',
      'examples/**/*.mjs',
      'test/package/consumer/typed.ts',
    ],
  },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { 'no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }] },
  },
  {
    files: ['**/*.{ts,mts,cts}'],
    extends: [ts.configs.recommended],
    languageOptions: {
      parserOptions: { project: 'tsconfig.check.json', tsconfigRootDir: import.meta.dirname },
    },
    rules: {
      '@typescript-eslint/await-thenable': 'error',
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
    },
  },
  {
    // Decoding works on any system and without privileges, so it must not reach the addon.
    files: ['lib/packet/**', 'lib/capture/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: ['../socket/*', '../ipodump/*', '../index.js'] },
      ],
    },
  },
  {
    files: ['lib/socket/**'],
    rules: { 'no-restricted-imports': ['error', { patterns: ['../ipodump/*'] }] },
  },
)
